"""How this project compiles with Numba: cached on disk, and releasing the GIL.

The patches in `dispatchers` shorten the first start. With a Numba that they were not tested on, or
wherever they fail, plain `njit` compiles the same functions.
"""

import re
import warnings
from collections.abc import Callable
from functools import cache
from threading import Event
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from hawkes_core._numerics.cache_names import named_after_imports, renamed

Floats = NDArray[np.float64]
Record = Any
"""A record is one row of a structured array."""
int64: Callable[[Any], int] = cast(Any, np.int64)
"""This widens an index or a constant, for each of which Numba would compile a callee anew."""

# A patch that misfits could crash inside LLVM, where nothing can catch it.
_NEWEST_PATCHED = (0, 68)
_IN_LANES = {"reassoc", "contract", "nsz"}
_warned = Event()
_F = TypeVar("_F", bound=Callable[..., Any])


def compiled(function: _F) -> _F:
    """Compile with IEEE arithmetic as written. Division by zero gives infinity, as in NumPy."""
    return _compile(function, fastmath=False)


def borrowing(function: _F) -> _F:
    """Compile a function that makes no array, with IEEE arithmetic and no reference counts."""
    return _compile(function, fastmath=False, counted=False)


def inlined(function: _F) -> _F:
    """Compile a step of a hot loop that makes no array, so that passing it arrays costs nothing."""
    return _compile(function, fastmath=False, counted=False, forceinline=True)


def vectorised(function: _F) -> _F:
    """Compile, letting sums be reordered into vector lanes. NaN and infinity keep their meaning."""
    return _compile(function, fastmath=_IN_LANES)


def vectorised_borrowing(function: _F) -> _F:
    return _compile(function, fastmath=_IN_LANES, counted=False)


def _compile(function: _F, fastmath: set[str] | bool, counted: bool = True, **more: bool) -> _F:
    if numba.config.DISABLE_JIT:
        return function
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath, **more}
    if _can_skip_counting():
        options["_nrt"] = counted
    return cast(_F, _dispatcher(named_after_imports(function), options))


def _dispatcher(function: Any, options: dict[str, Any]) -> Any:
    @cache
    def plain() -> Any:
        return numba.njit(cache=True, **options)(renamed(function, "plain"))

    def fall_back(signature: Any, error: Exception) -> Any:
        entry = plain().compile(signature)  # If this raises too, the patches are not at fault.
        _warn_of(error)
        return next(one for one in plain().overloads.values() if one.entry_point is entry)

    if tuple(map(int, re.findall(r"\d+", numba.__version__)[:2])) > _NEWEST_PATCHED:
        return plain()
    try:
        from hawkes_core._numerics.dispatchers import Entry

        return Entry(function, options, fall_back)
    except Exception as error:
        dispatcher = plain()
        _warn_of(error)
        return dispatcher


@cache
def _can_skip_counting() -> bool:
    """Tell whether Numba still has its private option to count no references."""
    try:
        return hasattr(numba.njit(lambda: None).targetdescr.options, "_nrt")
    except AttributeError:
        return False


def _warn_of(error: Exception) -> None:
    if not _warned.is_set():
        _warned.set()
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        warnings.warn(
            f"The patches for a quick start do not fit Numba {numba.__version__} ({cause}), so "
            "plain Numba compiles the model, which takes longer.",
            RuntimeWarning,
            stacklevel=1,
        )
