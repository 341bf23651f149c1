"""The compiled kernels against slow, obvious versions."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.optimize
import threadpoolctl

import mrsx
from benchmarks.simulated import noise
from mrsx.basis.band import Axes
from mrsx.basis.reference import unpack
from mrsx.fitting.options import fit_options
from mrsx.fitting.plan import make_plan
from mrsx.kernels import dense, fft
from mrsx.kernels.jit import one_blas_thread
from mrsx.kernels.lcm.baseline import smoother
from mrsx.kernels.lcm.descent import bounded_step
from mrsx.kernels.lcm.fitter import Fitter
from mrsx.kernels.lcm.model import SHARED
from mrsx.kernels.lcm.state import set_soft_ratios

ECHOES = {"one echo": ((0.03,), (0.0,)), "early start": ((0.03, 0.1), (0.0, -0.02))}


def slow_residual(plan, problem, x):
    """(echo, bin), weighted, before the baseline: the equation of model.py, term by term."""
    model, n, rows = plan.model, plan.size, []
    phase, slope, shift, lorentz, gauss, skew = x[n : n + SHARED]
    own, coefficients = x[n + SHARED : model.first_shape].reshape(-1, n), x[model.first_shape :]
    for e, tau in enumerate(model.tau):
        signal = 0
        for m in range(n):
            exponent = (
                1j * own[0, m] * tau - own[1, m] * abs(tau) - (own[2, m] if len(own) > 2 else 0) * model.elapsed[e]
            )
            signal = signal + x[m] * (model.basis[e, m, 0] + 1j * model.basis[e, m, 1]) * np.exp(exponent)
        envelope = np.exp(-lorentz * abs(tau) - gauss * tau**2 + 1j * skew * tau**3)
        envelope += sum(c * 1j ** (k % 2) * model.shapes[e, k] for k, c in enumerate(coefficients))
        signal = signal * envelope * np.exp(1j * (phase + shift * tau)) * problem.taper
        spectrum = np.fft.fft(signal, 2 * len(tau))[model.offset :][: len(plan.ppm)]
        data = (problem.data[e, 0] + 1j * problem.data[e, 1]) * np.exp(-1j * slope * model.position)
        rows.append(problem.weight[e] * (data + problem.background[e] - spectrum).real)
    return np.array(rows)


def whitened(plan, problem, x):
    """The vector whose sum of squares is twice the cost."""
    residual, modes = slow_residual(plan, problem, x), plan.model.spline
    left = residual - (residual @ modes.T * (1 - np.sqrt(1 - problem.smooth))) @ modes
    miss = problem.ratios @ x[: plan.size]
    yielding = miss * np.sqrt(2 / (1 + np.sqrt(1 + problem.tails * miss**2)))
    priors = np.sqrt(problem.precision[: len(x)]) * (x - plan.model.mean[: len(x)]), yielding
    return np.concatenate([left.ravel(), *priors])


def slow_jacobian(plan, problem, x):
    steps = 1e-5 * np.maximum(np.abs(x), 1)
    return np.array([whitened(plan, problem, x + h) - whitened(plan, problem, x - h) for h in np.diag(steps)]).T / (
        2 * steps
    )


@pytest.fixture(scope="module", params=ECHOES)
def case(request):
    times, starts = ECHOES[request.param]
    timing = {"echo_time": times, "acquisition_start": starts}
    basis = mrsx.simulate_basis("press", frequency=123.2, metabolites=["NAA", "Cr", "Glu", "Lac"], **timing)
    plan = make_plan(unpack(basis), Axes(5e-4, 1024, 123.2, 4.65, times, starts), fit_options())
    fitter, rng = Fitter(plan), np.random.default_rng(0)
    x = plan.model.mean + rng.normal(size=len(plan.model.mean)) * 0.3
    x[: plan.size], x[plan.size + SHARED - 1] = rng.uniform(20, 200, plan.size), 150
    data = rng.normal(size=(len(times), 2, len(plan.ppm)))
    background = rng.normal(size=data[:, 0].shape)
    weight = np.linspace(1, 0.5, len(times))
    problem = fitter.blank_problem(weight)._replace(
        data=data,
        background=background,
        taper=np.linspace(1, 0.2, plan.model.tau.shape[1]),
        smooth=smoother(plan.spline, 0.6),
        precision=plan.priors.precision,
    )
    set_soft_ratios.py_func(plan.priors, x, 1.0, problem)
    return fitter, problem, x


def test_cost_and_gradient_match_the_slow_model(case):
    fitter, problem, x = case
    gradient, residual = fitter.work.gradient, whitened(fitter.plan, problem, x)
    assert fitter.evaluate(problem, x) == pytest.approx(residual @ residual / 2, rel=1e-8)
    np.testing.assert_allclose(gradient, residual @ slow_jacobian(fitter.plan, problem, x), rtol=1e-4, atol=1e-5)


def test_information_matches_finite_differences(case):
    fitter, problem, x = case
    plan, x = fitter.plan, x.copy()
    x[plan.size : plan.size + 2] = 0
    # Data that are the model itself, whose dispersion is the model's response to a phase.
    fitter.evaluate(problem, x)
    bare, envelope = (part[:, 0] + 1j * part[:, 1] for part in (fitter.work.bare, fitter.work.envelope))
    total = bare * envelope
    spectra = np.fft.fft(total, 2 * total.shape[-1])[:, plan.model.offset :][:, : len(plan.ppm)]
    problem = problem._replace(
        tails=0 * problem.tails, data=np.ascontiguousarray(np.stack([spectra.real, spectra.imag], axis=1))
    )
    jacobian = slow_jacobian(plan, problem, x)
    slow = jacobian.T @ jacobian
    scale = np.sqrt(np.outer(np.diag(slow), np.diag(slow)))
    np.testing.assert_allclose(fitter.fisher(problem, x) / scale, slow / scale, atol=2e-5)


def test_a_fit_ends_where_scipy_finds_nothing_better():
    ds = mrsx.simulate_cohort(1, grid=(1, 1), transients=1, metabolites=["NAA", "Cr", "Glu", "GPC", "Ins"])
    plan = make_plan(unpack(mrsx.basis_for(ds)), Axes(5e-4, 1024, 123.2, 4.65, (0.03,)), fit_options())
    fit, _ = Fitter(plan).fit(ds.fid.values[0, 0].astype(complex), np.ones(1))
    lower = plan.model.lower[: len(fit.x)]
    start = np.maximum(fit.x, lower + 1e-6)
    best = scipy.optimize.least_squares(
        lambda x: whitened(plan, fit.problem, x), start, bounds=(lower, np.inf), x_scale="jac", max_nfev=30
    )
    assert fit.findings.converged and fit.findings.cost - best.cost < 0.01
    np.testing.assert_allclose(fit.x[:5], best.x[:5], rtol=2e-3)


@pytest.mark.parametrize("least", [16, 40, 70, 129, 300, 700])
def test_transform_is_numpys(least):
    points = fft.supported_length(least)
    signal = noise(np.random.default_rng(least), points)
    parts, turn = np.stack([signal.real, signal.imag]), fft.twiddles(points)
    found = fft.spectrum_of(parts, turn)
    np.testing.assert_allclose(found[0] + 1j * found[1], np.fft.fft(signal), atol=1e-10)


def test_inverse_is_numpys():
    root = np.random.default_rng(0).normal(size=(37, 50)) * np.geomspace(1e-6, 1e6, 37)[:, None]
    matrix = root @ root.T
    np.testing.assert_allclose(dense.invert(matrix, np.diag(matrix) ** -0.5, 1e-14), np.linalg.inv(matrix), rtol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_bounded_step_is_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(30, 12)) + 1, rng.normal(size=30)
    step = np.empty(12)
    inverse = np.linalg.inv(design.T @ design)
    bounded_step(inverse, 12, -inverse @ design.T @ target, np.zeros(12), rng.random(12) > 0.5, step)
    np.testing.assert_allclose(step, scipy.optimize.nnls(design, target)[0], atol=1e-9)


def test_blas_is_held_to_one_thread_from_any_thread():
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    def task():
        with one_blas_thread():
            seen.append(counts())

    seen = []
    task()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before, thread = counts(), threading.Thread(target=task)
        thread.start()
        thread.join()
        assert seen == [{1}, {1}] and counts() == before


def test_the_process_that_compiles_rounds_as_those_that_load_the_cache(tmp_path):
    program = (
        "import mrsx; ds = mrsx.simulate_cohort(1, grid=(3, 2), transients=8); "
        "found = ds.mrsx.bootstrap(mrsx.basis_for(ds), n_resamples=5).compute(); "
        "print(found.amplitude.values.tolist(), found.se.values.tolist())"
    )
    fresh = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    compiled, loaded = (subprocess.check_output([sys.executable, "-c", program], env=fresh) for _ in range(2))
    assert compiled == loaded and list(tmp_path.rglob("*.nbc"))


def test_an_estimator_may_wait_for_kernels_on_other_threads(basis):
    def tnaa(signal):
        one = mrsx.from_array(signal, ("time",), dwell=5e-4, frequency=123.2).chunk()
        return one.mrsx.fit(basis).amplitude.sel(metabolite="tNAA").compute(scheduler="threads").item()

    ds, found = mrsx.simulate_cohort(1, grid=(1, 1), transients=8).compute(), []
    thread = threading.Thread(
        target=lambda: found.append(ds.mrsx.bootstrap(estimator=tnaa, n_resamples=2)), daemon=True
    )
    thread.start()
    thread.join(120)
    assert found[0].amplitude.item() == pytest.approx(ds.mrsx.fit(basis).amplitude.sel(metabolite="tNAA").item(), 1e-3)
