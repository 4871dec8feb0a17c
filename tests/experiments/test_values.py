"""Small runs, and the committed tables, against the values of an independent prototype."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hisrd
from hisrd_experiments import control, degeneration, estimate, optimize_gp, settings, variance_split
from hisrd_experiments.problems.poisson import Poisson
from hisrd_experiments.variance_gap import variance_gap

K = [1, 2, 3, 5, 10, 20, 40, 100, 400, 1000]
RMSE = {
    "MC": [1.503e-3] * 10,
    "hiSRD_MC": [1.23e-3, 8.1e-4, 8.6e-4, 6.3e-4, 7.2e-4, 9.2e-4, 1.10e-3, 1.26e-3, 1.385e-3, 1.43e-3],
    # At K = 10 the prototype gave 2.5e-3, which is less than the bias alone: 10⁷ plain samples of the
    # truncated field, in NumPy and without hisrd, put that at 2.64e-3 ± 0.04e-3.
    "SRD_MC": [2.15e-2, 1.86e-2, 1.76e-2, 1.21e-2, 2.73e-3, 9.2e-4, 1.10e-3, 1.26e-3, 1.385e-3, 1.43e-3],
}
QUICK = {
    degeneration: settings.Degeneration(repeats=20),
    estimate: settings.Estimate(repeats=20, K_max=20, N_reference=200_000),
    variance_split: settings.VarianceSplit(N_srd=20, repeats=20),
    control: settings.Control(N=20_000, repeats=20),
    optimize_gp: settings.OptimizeGP(grid=256, repeats=2, lower=(-0.05,)),
}


@pytest.fixture(params=["computed", "committed"])
def tables(request, root):
    def of(module):
        if request.param == "committed":
            return {
                name: pd.read_csv(root / "data" / f"{name}.txt", sep=" ") for name in QUICK[module].tables
            }
        found = module.run(QUICK[module])
        assert sorted(found) == sorted(QUICK[module].tables)
        return found

    return of


def assert_near(found, name, column, rows, expected, relative=0.0, absolute=0.0):
    """`relative` and `absolute` are the standard errors of the reference values."""
    if name.endswith("summary"):
        value, error = found[name].set_index("quantity").loc[rows].to_numpy().T
    else:
        value, error = (
            t.set_index(t.columns[0]).loc[rows, column] for t in (found[name], found[f"{name}_stderr"])
        )
    reach = 4 * np.sqrt(np.square(error) + np.square(relative * np.array(expected)) + absolute**2)
    assert (np.abs(value - expected) <= reach).all(), (name, column, value, reach)


def test_degeneration(tables):
    found = tables(degeneration)
    assert list(found["hiSRD"]) == ["k", *RMSE]
    for column, expected in RMSE.items():
        assert_near(found, "hiSRD", column, K, expected, 0.01)
    assert_near(
        found, "RMSE_difference", "difference", [100, 200, 400, 1000], [2.4e-4, 1.7e-4, 1.2e-4, 7.3e-5], 0.02
    )


def test_estimate(tables):
    found = tables(estimate)
    assert list(found["RMSE_prob_GPR"]) == ["k", "MC", "hiSRD_MC", "hiSRD_QMC", "SRD_MC", "SRD_QMC"]
    assert list(found["RMSE_grad_GPR"]) == ["k", "hiSRD_MC", "hiSRD_QMC", "SRD_MC", "SRD_QMC"]
    for column, expected in RMSE.items():
        assert_near(found, "RMSE_prob_GPR", column, K[:6], expected[:6], 0.01)
    assert_near(found, "estimate_summary", None, ["probability"], 0.976890, absolute=6e-6)
    gradient = ["gradient_log_l", "gradient_log_sigma", "gradient_log_sigma_n"]
    assert_near(found, "estimate_summary", None, gradient, [0.0950, -0.1731, 0], absolute=1e-4)


def test_variance_split(tables):
    found = tables(variance_split)
    table = found["RMSE_split"]
    assert list(table) == ["k", "V_total", "V_SRD", "V_rem"] and not (table.V_rem <= 0).any()
    assert_near(
        found,
        "RMSE_split",
        "V_SRD",
        [1, 2, 5, 10, 20],
        np.array([5e-4, 2.7e-3, 3.6e-3, 5.1e-3, 8.6e-3]) / 500,
        0.075,
    )
    assert_near(found, "RMSE_split", "V_rem", [1, 2, 5], np.array([1.5e-2, 4.5e-3, 3.6e-4]) / 500, 0.075)


def test_control(tables):
    found = tables(control)
    assert list(found["biyupylow03kXX_rmse"]) == ["N", "dim10", "dim15", "dim20", "hiSRD10"]
    rows = ["probability", "bias_dim10", "bias_dim15", "bias_dim20", "bias_hiSRD10"]
    assert_near(found, "control_summary", None, rows, [0.64894, 2.01e-3, 9.3e-4, 5.4e-4, 0], absolute=2e-5)

    pde = Poisson()
    mean, factor = pde.nominal_state()  # the mean is linear in the control, so scale both alike
    moved = [
        hisrd.probability(mean=s * mean, factor=factor, lower=-0.3, upper=0.3, tol=1e-5, seed=0)
        for s in (0, 20)
    ]
    step = 20**2 / 2  # φ is quadratic about zero control: the slope at 1 is the change over this
    along = pde.weights * pde.nominal_control
    slope, error = (
        along @ found["control_gradient"].gradient,
        np.abs(along) @ found["control_gradient_stderr"].gradient,
    )
    assert abs(slope - (moved[1].probability - moved[0].probability) / step) < 4 * error + 0.03 * abs(slope)


def test_optimize_gp(tables):
    found = tables(optimize_gp)
    table = found["kernel_parameters"].set_index("lower")
    assert list(table) == ["l", "sigma", "sigma_n", "J", "probability"]
    optima = {
        -np.inf: (0.1163, 0.4528, 3.190),
        -0.2: (0.085, 0.1180, 36.3),
        -0.05: (0.0696, 0.03064, 649),
        -0.01: (0.0671, 0.00709, 1.244e4),
    }
    for column, expected in zip(
        ("l", "sigma", "J"), np.array([optima[bound] for bound in table.index]).T, strict=True
    ):
        assert_near(found, "kernel_parameters", column, table.index, expected, 0.003)
    assert_near(found, "kernel_parameters", "probability", table.index[1:], 0.95, absolute=1e-4)
    noisy = found["kernel_parameters_with_noise"].set_index("lower")
    assert (table.J[noisy.index] > noisy.J).all() and (noisy.sigma_n > 0.05 * noisy.sigma).all()


def test_variance_components_of_a_known_layout():
    rng = np.random.default_rng(0)
    layouts = (
        0.1 * rng.normal(size=(500, 30, 1))
        + 2 * rng.normal(size=(500, 1, 10))
        + rng.normal(size=(500, 30, 10))
    )
    found = np.array([variance_split.components(values) for values in layouts])
    assert (np.abs(found.mean(axis=0) - [5.0, 0.01]) < 4 * stats.sem(found)).all()


@pytest.mark.parametrize("K", [10, 11, 40])
def test_variance_gap_matches_sampling(K):
    z, c = np.random.default_rng(0).standard_normal((100_000, K)), 3.0
    mass = stats.chi.cdf(c * np.linalg.norm(z, axis=1) / np.linalg.norm(z[:, :10], axis=1), K)
    values = mass * (1 - mass)
    assert abs(variance_gap(c, 10, K) - values.mean()) < 4 * stats.sem(values) + 1e-12


def test_variance_gap_has_the_limit_of_order_one_half():
    assert variance_gap(3.0, 10, 10**6) * 1e3 == pytest.approx(
        3 * stats.chi.pdf(3, 10) / np.sqrt(2 * np.pi), rel=1e-3
    )
