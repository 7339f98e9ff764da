"""Models on which PyTensor 2 or 3 itself goes wrong, or that Numba alone cannot compile."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_rivals as pmr

from ..benchmarks.series import scan
from ..helpers import build, group, samplers_of, standard_errors_off
from ..model.own import check_member

SHORT = {"draws": 20, "tune": 20, "chains": 1, "cores": 1, "random_seed": 0, "on_error": "raise"}
STEPS = [None, pytest.param(pm.Metropolis, marks=pytest.mark.zoo)]


@pytest.mark.parametrize("step", STEPS)
def test_a_determinant_keeps_its_sign_beside_solves_that_swap_rows(step):
    def body():
        matrix = pt.stack([pm.Uniform("u"), 2, 5, 1]).reshape((2, 2))
        pm.Deterministic("det", pt.linalg.det(matrix))
        pm.Deterministic("left", pt.linalg.solve(matrix, matrix[0] ** 2))
        pm.Deterministic("right", pt.linalg.solve(matrix.T, matrix[1]))

    draws = group(pmr.sample([build(body)], step=step, **SHORT)[0])
    np.testing.assert_allclose(draws["det"], draws["u"] - 10)


@pytest.mark.parametrize("step", STEPS)
def test_a_solve_by_a_matrix_that_is_not_positive_definite_is_nan(step):
    """The matrix is positive definite if ``r`` is below 1, which it is not at the start."""

    def body():
        r = pm.Uniform("r", 0, 9)
        matrix = r + (1 - r) * pt.eye(2)
        pm.Deterministic("x", pt.linalg.solve(matrix, pt.ones(2), assume_a="pos"))
        stack = pt.stack([matrix, pt.eye(2)])
        pm.Deterministic("stacked", pt.linalg.solve(stack, pt.ones(2), assume_a="pos", b_ndim=1))

    draws = group(pmr.sample([build(body)], step=step, **SHORT | {"draws": 300})[0])
    expected = (1 / (1 + draws["r"])).where(draws["r"] < 1)
    assert 0 < expected.count() < expected.size
    np.testing.assert_allclose(draws["x"][..., 0], expected)
    np.testing.assert_allclose(draws["stacked"][..., 0, 1], expected)


def test_an_lkj_prior_takes_the_fast_path_and_has_its_known_marginals():
    """With ``n`` rows, each correlation has the variance 1 / (2 * eta + n - 1)."""

    def body():
        corr = pm.LKJCorr("corr", n=3, eta=4)
        is_factor = corr.ndim == 2  # PyMC 5 gives the correlations, and PyMC 6 a matrix
        pm.Deterministic("r", corr[1, 0] if is_factor else corr[0])

    fit = pmr.sample([build(body)], random_seed=0, cores=1)
    assert fit.summary()["sampler"][0] == "nuts"
    assert standard_errors_off(fit[0], "r", 0, 10**-0.5).max() < 4


def test_the_other_matrix_functions_of_pymc_take_the_fast_path():
    def body():
        stack = pm.math.batched_diag(pm.Normal("x", 3, shape=(2, 2)))
        pm.Potential("p", pm.math.logdet(stack[0] - stack[1, ::-1] / 9))

    (sampler,) = samplers_of([model := build(body)])
    assert sampler.name == "nuts"
    assert check_member(model, sampler, np.random.default_rng(0))


@pytest.mark.usefixtures("no_c_compiler")
def test_a_logsumexp_in_a_scan_has_its_gradient_where_the_exponential_overflows():
    """Every step adds ``400 + log(2)``, so the total is ``logsumexp(x)`` plus a constant."""

    def body():
        x = pm.Normal("x", shape=2)
        last = scan(
            lambda a: 400 + pt.logsumexp(a[:, None] + pt.zeros((2, 2)), axis=0),
            outputs_info=[x],
            n_steps=4,
        )[-1]
        pm.Potential("p", pt.logsumexp(last))

    model, x = build(body), np.array([0.3, -1.0])
    (sampler,) = samplers_of([model])
    np.testing.assert_allclose(sampler.gradient_and_logp(x)[:2], special.softmax(x) - x)
    # The posterior is an even mixture of two unit normals, centred on (1, 0) and on (0, 1).
    fit = pmr.sample([model], random_seed=0, cores=1)
    assert standard_errors_off(fit[0], "x", 0.5, 1.25**0.5).max() < 4
    assert not fit.flagged
