"""`functools.cached_property` as it is from Python 3.12 on.

In 3.11, all instances of a class share one lock. A task of `lockstep` that waits for the others inside such a property
would then block them for ever.
"""

from __future__ import annotations

import functools
from contextlib import nullcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from functools import cached_property as cached_property  # noqa: TID251
else:

    class cached_property(functools.cached_property):  # noqa: TID251
        def __init__(self, function: object) -> None:
            super().__init__(function)
            self.lock = nullcontext()
