"""Optional toolkits are imported only when they are used."""

from __future__ import annotations

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"this needs {module}; in the torchgst checkout, run: pip install '.[{extra}]'") from error
