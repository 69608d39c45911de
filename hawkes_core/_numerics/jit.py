"""How this project compiles with Numba: cached on disk, and releasing the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler import Compiler
from numpy.typing import NDArray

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
    return _compile(function, False, counted=False, forceinline=True, no_cpython_wrapper=True)


def inner(function: _F) -> _F:
    """As `borrowing`, and quicker to compile. Like an `inlined` one, Python must not call it."""
    return _compile(function, False, counted=False, no_cpython_wrapper=True)


def vectorised(function: _F) -> _F:
    """Compile, letting sums be reordered into vector lanes. NaN and infinity keep their meaning."""
    return _compile(function, fastmath=_IN_LANES)


def vectorised_borrowing(function: _F) -> _F:
    return _compile(function, fastmath=_IN_LANES, counted=False)


class _SelfContained(Compiler):  # type: ignore[misc]
    """Makes each function call its own copies of its callees.

    Otherwise it calls whichever copy was loaded first, and copies that were optimised apart add up
    in different orders: a first run's last digits would differ from those of all later runs.
    """

    def compile_extra(self, function: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        optimise = library._optimize_final_module

        def own_and_optimise() -> None:
            for callee in library._final_module.functions:
                if callee.linkage.name == "linkonce_odr" and callee.name.startswith("_ZN"):
                    callee.linkage = "internal"
            optimise()

        library._optimize_final_module, self.state.library = own_and_optimise, library
        return super().compile_extra(function)


def _compile(function: _F, fastmath: set[str] | bool, counted: bool = True, **more: bool) -> _F:
    options = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": fastmath}
    options["no_cfunc_wrapper"] = True
    dispatcher = numba.njit(pipeline_class=_SelfContained, _nrt=counted, **options, **more)(
        function
    )
    if dispatcher is not function:  # It is the same one under NUMBA_DISABLE_JIT.
        # Numba checks only a function's own file, so a change to a callee or a constant from
        # another file would leave stale machine code. Both are imported by name.
        used = {}
        for name, value in function.__globals__.items():
            if isinstance(value, type(dispatcher)) and value.__module__ != function.__module__:
                used[value.__module__] = value._cache._cache_file._source_stamp
            elif isinstance(value, int | float | tuple | np.dtype | np.ndarray):
                used[name] = value.tobytes() if isinstance(value, np.ndarray) else str(value)
        index = dispatcher._cache._cache_file
        index._source_stamp = (index._source_stamp, sorted(used.items()))
    return cast(_F, dispatcher)
