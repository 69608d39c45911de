"""Where the patches do not fit Numba, plain `njit` gives the same results."""

import json
import subprocess
import sys

import numba
import pytest

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

# Each changes Numba as a release might, and leaves its own `njit` working.
CHANGES = {
    "import": """
import numba.core.registry as registry, sys, types
sys.modules[registry.__name__] = lacking = types.ModuleType(registry.__name__)
vars(lacking).update({k: v for k, v in vars(registry).items() if k != "CPUDispatcher"})
""",
    "constructor": """
from numba.core.registry import CPUDispatcher
old = CPUDispatcher.__init__
CPUDispatcher.__init__ = lambda self, *, py_func, **options: old(self, py_func, **options)
""",
    "compiling": """
from numba.core.codegen import CPUCodeLibrary as Library
old = Library._optimize_functions
Library._optimize_functions = lambda self, module: (module.name, old(self, module))
""",
    # Only callees use this attribute, so patched code and plain code are linked together.
    "attribute": """
import sys
from numba.core.codegen import CPUCodeLibrary as Library
old = Library._get_module_for_linking
def hidden(self):
    if not sys._getframe(1).f_globals["__name__"].startswith("numba."):
        raise AttributeError("_get_module_for_linking")
    return old.__get__(self)
Library._get_module_for_linking = property(hidden)
""",
}
NEWER = """
import numba
from numba.core.cpu import CPUTargetOptions
numba.__version__ = "1.0.0rc1"
del CPUTargetOptions.__mro__[1]._nrt
"""
CALLEE = """
from hawkes_core._numerics.jit import vectorised_borrowing
from hawkes_core._numerics.vector_math import vector_exp

@vectorised_borrowing
def inner(values):
    total = 0.0
    for i in range(len(values)):
        total += vector_exp(values[i])
    return total * {factor}
"""
CALLER = """
import numpy as np
from callee import inner
from hawkes_core._numerics.jit import compiled

@compiled
def outer(values):
    return inner(values)

values = np.linspace(-3, 3, 101)
print([outer(values) / np.exp(values).sum().item(), len(outer.stats.cache_hits)])
"""


@pytest.fixture
def run(environment, tmp_path):
    """Run the caller on a changed Numba. Returns its result, its cache hits and its warnings."""
    (tmp_path / "caller.py").write_text(CALLER)

    def run(change, factor, **modules):
        for name, text in modules.items():
            (tmp_path / f"{name}.py").write_text(text)
        (tmp_path / "callee.py").write_text(CALLEE.format(factor=factor))
        command = [sys.executable, "-c", f"{change}\nimport caller"]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return *json.loads(done.stdout), done.stderr.count("plain Numba compiles the model")

    return run


@pytest.mark.parametrize("kind", CHANGES)
def test_a_changed_private_part_gives_the_right_result_and_one_warning(run, kind):
    assert run(CHANGES[kind], 2) == (pytest.approx(2, rel=1e-12), 0, 1)


def test_the_pinned_numba_takes_the_patches(run):
    check = "from callee import inner; assert type(inner).__name__ == 'Entry'"
    assert run(check, 2) == (pytest.approx(2, rel=1e-12), 0, 0)


def test_a_newer_numba_is_not_patched_and_caches_until_a_callee_is_edited(run):
    change = NEWER + CHANGES["compiling"]
    for factor, hits in ((2, 0), (2, 1), (33, 0)):
        assert run(change, factor) == (pytest.approx(factor, rel=1e-12), hits, 0)


def test_a_fault_in_the_function_itself_is_raised_and_not_blamed_on_the_patches(run):
    with pytest.raises(AssertionError, match="TypingError") as caught:
        run("", "None")
    assert "do not fit" not in str(caught.value)


def test_cached_code_runs_with_none_of_the_compilers_implementations_loaded(run):
    text = """
from hawkes_core._numerics.jit import compiled
import numpy as np, sys

@compiled
def mixed(word):
    return hash(word) == hash(word[:]) and np.ones(2)[0] > np.random.random()

assert mixed("abc")
assert ("numba.np.arraymath" in sys.modules) != bool(mixed.stats.cache_hits)
"""
    assert [run("import mixed", 2, mixed=text)[1:] for _ in range(2)] == [(0, 0), (1, 0)]
