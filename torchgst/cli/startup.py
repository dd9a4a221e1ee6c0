"""Import geoopt without SciPy's optimizers, which take a quarter of torch's own time to import."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# geoopt needs these only for its line-search optimizer, which no command uses.
_MODULE = "scipy.optimize._linesearch"
_FUNCTIONS = ("scalar_search_wolfe2", "scalar_search_armijo")


def import_geoopt() -> None:
    """While geoopt is imported, a stand-in offers functions that fetch the real ones when they are called."""
    if "geoopt" in sys.modules or _MODULE in sys.modules:
        return
    stand_in = sys.modules[_MODULE] = ModuleType(_MODULE)
    vars(stand_in).update({name: _deferred(name) for name in _FUNCTIONS})
    try:
        importlib.import_module("geoopt")
    except ImportError:
        pass  # another release wants more of that module, and gets it from the ordinary import that follows
    finally:
        del sys.modules[_MODULE]


def _deferred(name: str) -> Callable[..., Any]:
    return lambda *arguments, **keywords: getattr(importlib.import_module(_MODULE), name)(*arguments, **keywords)
