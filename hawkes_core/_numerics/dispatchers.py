"""Numba's dispatchers, changed so that they compile sooner and always to the same bits.

Numba makes machine code and a Python wrapper for every function, with all its callees inside. In a
deep tree of calls that does the same work at each level. Here a function has two forms instead: an
`Entry`, which Python calls, and a `_Part`, which is only ever linked into its callers.

Only this module touches the private parts of Numba's compiler.
"""

from functools import cached_property
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np
from numba.core.compiler import Compiler, Flags
from numba.core.registry import CPUDispatcher


class _Flags(Flags):  # type: ignore[misc]
    """Numba compares and hashes these for each call that it types, in a tenth of its time."""

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Flags) and self._values == other._values

    def __hash__(self) -> int:
        return len(self._values)


class _EntryCompiler(Compiler):  # type: ignore[misc]
    """Makes each function call its own copies of its callees.

    Otherwise it calls whichever copy was loaded first, and copies that were optimised apart add up
    in different orders: a first run's last digits would differ from those of all later runs.
    """

    def compile_extra(self, function: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        optimise = library._optimize_final_module
        library._optimize_final_module = lambda: self._finish(library, optimise)
        library._optimize_functions = lambda module: _optimise_bodies(library, module)
        self.state.library, self.state.flags = library, _Flags(self.state.flags)
        return super().compile_extra(function)

    def _finish(self, library: Any, optimise: Any) -> None:
        _hide(library._final_module, "linkonce_odr")
        optimise()


class _PartCompiler(_EntryCompiler):
    def _finish(self, library: Any, optimise: Any) -> None:
        if self.state.flags.fastmath:  # The order of its sums is settled here, for all callers.
            super()._finish(library, optimise)
        library._finalized = True
        library._get_module_for_linking()  # It keeps a copy, for the callers.
        _hide(library._final_module, "external", "linkonce_odr")
        optimise()  # Nothing is left that could be called, so there is no code to make.


def _optimise_bodies(library: Any, module: Any) -> None:
    """Numba would also set up its passes for each function that is only declared."""
    module.data_layout = library._codegen._data_layout
    bodies = [function for function in module.functions if not function.is_declaration]
    type(library)._optimize_functions(library, SimpleNamespace(functions=bodies))


def _hide(module: Any, *linkages: str) -> None:
    for function in module.functions:
        own = function.name.startswith("_ZN") or "external" in linkages
        if own and function.linkage.name in linkages and not function.is_declaration:
            function.linkage = "internal"


class _Part(CPUDispatcher):  # type: ignore[misc]
    def __init__(self, function: Any, options: dict[str, Any], compiler: type) -> None:
        options = options | {"nopython": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=compiler)
        self.enable_caching()
        # Numba checks only a function's own file, so a change to a callee or a constant from
        # another file would leave stale machine code. Both are imported by name.
        used = {}
        for name, value in function.__globals__.items():
            if isinstance(value, _Part) and value.__module__ != function.__module__:
                used[value.__module__] = value._cache._cache_file._source_stamp
            elif isinstance(value, int | float | tuple | np.dtype | np.ndarray):
                used[name] = value.tobytes() if isinstance(value, np.ndarray) else str(value)
        index = self._cache._cache_file
        index._source_stamp = (index._source_stamp, sorted(used.items()))


class Entry(_Part):
    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(function, options, _EntryCompiler)

    @cached_property
    def _part(self) -> _Part:
        own = self.py_func
        twin = FunctionType(own.__code__, own.__globals__, None, own.__defaults__, own.__closure__)
        twin.__qualname__ = f"{own.__qualname__}_part"  # Its files in the cache go by this.
        part = _Part(twin, self.targetoptions | {"no_cpython_wrapper": True}, _PartCompiler)
        part._cache._cache_file._source_stamp = self._cache._cache_file._source_stamp
        return part

    @property
    def _numba_type_(self) -> Any:
        """What compiled code takes this function for."""
        return self._part._numba_type_
