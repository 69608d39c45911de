import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy.optimize import minimize

from hawkes_core._numerics import mixture
from hawkes_core._numerics.optimiser import CONVERGED, start_search, step
from hawkes_core._numerics.vector_math import vector_exp, vector_log


def test_vector_exp_and_log_match_the_c_library():
    exp, log = numba.vectorize(lambda x: vector_exp(x)), numba.vectorize(lambda x: vector_log(x))
    x = np.r_[0.0, np.random.default_rng(0).uniform(-200, 700, 10_000)]
    np.testing.assert_allclose(exp(x), np.exp(x), rtol=1e-13)
    y = np.r_[np.geomspace(1e-300, 1e300, 10_000), np.linspace(0.5, 2, 10_000)]
    np.testing.assert_allclose(log(y), np.log(y), rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("theta", [0.01, 0.1, 0.5, 1.0, 2.0, 4.0])
def test_the_mixture_is_within_1e_4_of_the_power_law_over_the_stated_range(theta):
    tau = np.r_[0.0, np.geomspace(0.01, mixture.LONGEST_AGE, 1000)]
    decay, masses = np.exp(-np.outer(tau, mixture.RATES)), np.empty(mixture.TERMS)
    for c in np.geomspace(*mixture.C_RANGE, 25):
        mixture.fill_masses(mixture.POWER_LAW, c, theta, masses)
        density = theta * c**theta * (tau + c) ** -(1 + theta)
        np.testing.assert_allclose(decay @ (masses * mixture.RATES), density, rtol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_the_optimiser_agrees_with_scipy_in_a_box_despite_a_wrong_curvature(seed):
    rng = np.random.default_rng(seed)
    design, counts = rng.normal(size=(30, 4)), rng.poisson(3, 30)
    low, high = rng.uniform(-0.3, 0, 4), rng.uniform(0, 0.3, 4)

    def loss(x):
        rate = np.exp(design @ x)
        return (rate - counts * np.log(rate)).sum(), design.T @ (rate - counts)

    search, going = start_search(high.copy(), low, high, 1e-12), True
    while going:
        value, slope = loss(search.trial)
        search.slope[:], search.information[:] = -slope, 5 * np.eye(4)
        going = step(search, -value)
    box = np.c_[low, high]
    expected = minimize(loss, low, jac=True, bounds=box, options={"ftol": 1e-15, "gtol": 1e-9})
    assert search.status[CONVERGED]
    np.testing.assert_allclose(search.x, expected.x, atol=1e-5)


def test_editing_a_callee_recompiles_its_cached_caller_in_another_file(tmp_path):
    head = "from hawkes_core._numerics.jit import compiled\n"
    caller = "from callee import inner\n@compiled\ndef outer(): return inner()\nprint(outer())"
    (tmp_path / "caller.py").write_text(head + caller)
    for answer in ("1", "22"):
        (tmp_path / "callee.py").write_text(f"{head}@compiled\ndef inner(): return {answer}")
        printed = subprocess.check_output([sys.executable, "caller.py"], cwd=tmp_path, text=True)
        assert printed.strip() == answer


def test_the_same_code_gives_the_same_fit_uncompiled():
    program = (
        "from hawkes_core import fit;"
        "print(fit([0, 3, 9, 9, 40, 95, 200], [900, 5, 70, 3000, 12, 1, 40]).final_size)"
    )
    sizes = [
        float(subprocess.check_output([sys.executable, "-c", program], env=os.environ | variables))
        for variables in ({}, {"NUMBA_DISABLE_JIT": "1"})
    ]
    assert sizes[0] == pytest.approx(sizes[1], rel=1e-8)
