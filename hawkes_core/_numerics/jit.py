"""How this project compiles with Numba: cached on disk, and releasing the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from hawkes_core._numerics.dispatchers import Entry

Floats = NDArray[np.float64]
Record = Any
"""One row of a structured array."""
int64: Callable[[Any], int] = cast(Any, np.int64)
"""Widens an index or a constant, for each of which Numba would compile a callee anew."""

_IN_LANES = {"reassoc", "contract", "nsz"}
_F = TypeVar("_F", bound=Callable[..., Any])


def compiled(function: _F) -> _F:
    """Compile with IEEE arithmetic as written. Division by zero gives infinity, as in NumPy."""
    return _compile(function, fastmath=False)


def borrowing(function: _F) -> _F:
    """As `compiled`, for a function that makes no array, and so need count no references."""
    return _compile(function, fastmath=False, counted=False)


def inlined(function: _F) -> _F:
    """As `borrowing`, for a step of a hot loop: passing it a tuple of many arrays costs nothing."""
    return _compile(function, fastmath=False, counted=False, forceinline=True)


def vectorised(function: _F) -> _F:
    """Compile, letting sums be reordered into vector lanes. NaN and infinity keep their meaning."""
    return _compile(function, fastmath=_IN_LANES)


def vectorised_borrowing(function: _F) -> _F:
    return _compile(function, fastmath=_IN_LANES, counted=False)


def _compile(function: _F, fastmath: set[str] | bool, counted: bool = True, **more: bool) -> _F:
    if numba.config.DISABLE_JIT:
        return function
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath, "_nrt": counted}
    return cast(_F, Entry(function, options | more))
