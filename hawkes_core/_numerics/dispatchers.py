"""Numba's dispatchers, changed so that they compile sooner and always to the same bits.

Numba makes machine code and a Python wrapper for every function, with all its callees inside. In a
deep tree of calls that does the same work at each level. Here a function has two forms instead: an
`Entry`, which Python calls, and a `_Callee`, which is only ever linked into its callers.

Only this module touches the private parts of Numba's compiler, and `jit` can do without it.
"""

from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numba.cpython.hashing  # noqa: F401  (It defines symbols that cached code may link to.)
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler, Flags
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from hawkes_core._numerics.cache_names import renamed

Fallback = Callable[[Any, Exception], Any]
"""A fallback takes a signature and the patches' error, and returns plain Numba's compile result."""


class _Flags(Flags):  # type: ignore[misc]
    """Compiler flags that compare quickly. Numba's own take a tenth of its time to compile."""

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Flags) and self._values == other._values

    def __hash__(self) -> int:
        return len(self._values)


class _EntryCompiler(Compiler):  # type: ignore[misc]
    """A compiler that makes each function call its own copies of its callees.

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


class _CalleeCompiler(_EntryCompiler):
    def _finish(self, library: Any, optimise: Any) -> None:
        if self.state.flags.fastmath:  # The order of its sums is settled here, for all callers.
            super()._finish(library, optimise)
        library._finalized = True
        library._get_module_for_linking()  # It keeps a copy, for the callers.
        _hide(library._final_module, "external", "linkonce_odr")
        optimise()  # Nothing is left that could be called, so there is no code to make.


def _optimise_bodies(library: Any, module: Any) -> None:
    """Optimise a module's functions, with no passes set up for those that are only declared."""
    module.data_layout = library._codegen._data_layout
    bodies = [function for function in module.functions if not function.is_declaration]
    type(library)._optimize_functions(library, SimpleNamespace(functions=bodies))


def _hide(module: Any, *linkages: str) -> None:
    for function in module.functions:
        own = function.name.startswith("_ZN") or "external" in linkages
        if own and function.linkage.name in linkages and not function.is_declaration:
            # LLVM may change a hidden function's arguments. Under its old name, the loader would
            # still give it to a caller that plain Numba compiled.
            function.linkage, function.name = "internal", f"{function.name}.hidden"


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache that loads machine code with only Numba's runtime set up.

    Numba's own first imports all that it could compile, and SciPy's linear algebra with it. The
    compiler does that itself if it is needed after all.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
        return None


class _Callee(CPUDispatcher):  # type: ignore[misc]
    """A compiled function that takes plain Numba's machine code if the patches fail on it."""

    def __init__(
        self, function: Any, options: dict[str, Any], compiler: type, fallback: Fallback
    ) -> None:
        options = options | {"nopython": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=compiler)
        self._cache = _Cache(self.py_func)
        self._fallback = fallback

    def compile(self, signature: Any) -> Any:
        try:
            return super().compile(signature)
        except Exception as error:
            result = self._fallback(signature, error)
        self.add_overload(result)
        return result.entry_point


class Entry(_Callee):
    """The form of a compiled function that Python calls."""

    def __init__(self, function: Any, options: dict[str, Any], fallback: Fallback) -> None:
        super().__init__(function, options, _EntryCompiler, fallback)

    @cached_property
    def _callee(self) -> _Callee:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return _Callee(renamed(self.py_func, "part"), options, _CalleeCompiler, self._fallback)

    @property
    def _numba_type_(self) -> Any:
        """Make compiled callers call the function's `_Callee`."""
        return self._callee._numba_type_
