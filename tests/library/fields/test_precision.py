import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import hisrd
from benchmarks.cases import chain_precision, spde_precision
from benchmarks.random_cases import chain_log_probability
from hisrd._fields import sparse_precision
from hisrd._fields.sparse_precision import PrecisionField, as_sparse


def _random(d):
    root = sparse.random_array((d, d), density=3 / d, rng=0) - sparse.eye_array(d)
    units = sparse.diags_array(np.logspace(-4, 4, d))
    return units @ (root.T @ root + 0.1 * sparse.eye_array(d)) @ units


MATRICES = {
    "grid": spde_precision(18),
    "random, in mixed units": _random(300),
    "diagonal": sparse.diags_array(np.arange(1.0, 40)),
    "dense": np.linalg.inv(0.5 * np.eye(30) + 0.5),
    "a ring, whose fill underflows": sparse.diags_array(
        [1.0, 1e-9, 1e-9, 1e-9, 1e-9], offsets=[0, 1, -1, 399, -399], shape=(400, 400)
    ),
    "one point": np.array([[4.0]]),
}


@pytest.mark.parametrize("name", MATRICES)
def test_variances_correlations_and_determinant_are_those_of_the_inverse(name):
    given = as_sparse(MATRICES[name])
    scale = 1 / np.sqrt(given.diagonal())
    cov = np.linalg.inv(given.toarray() * np.outer(scale, scale)) * np.outer(scale, scale)
    field, sd = PrecisionField(given), np.sqrt(cov.diagonal())
    correlations = cov / np.outer(sd, sd)
    np.testing.assert_allclose(field.sd, sd, rtol=1e-10)
    np.testing.assert_allclose(field.block(field.table_index), correlations, atol=1e-10)
    np.testing.assert_allclose(field.times(sd / sd.max()), correlations @ sd / sd.max(), atol=1e-9)
    np.testing.assert_allclose(
        field.variogram(field.table_index, np.float64).table, 1 - correlations.ravel(), atol=1e-10
    )
    assert field.log_determinant == pytest.approx(-np.linalg.slogdet(correlations)[1], abs=1e-7)


def test_draws_have_the_law():
    field, n = PrecisionField(as_sparse(spde_precision(8))), 20_000
    x = field.independent_draws(np.random.default_rng(0), n)
    assert np.abs(x @ x.T / n - field.block(field.table_index)).max() < 5 * np.sqrt(2 / n)


@pytest.mark.parametrize("d", [60, 2000])
@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, 4.0), (-4.2, 4.2), (-1.0, 1.0)])
def test_chains_and_their_gradients_have_the_exact_values(d, lower, upper):
    def exact(shift):
        def of(steps):
            return chain_log_probability(0.8, np.full(steps, lower), np.full(steps, upper + shift))

        return of(60) + (d - 60) * (of(61) - of(60))  # each step adds the same, once the start is forgotten

    found = hisrd.probability(
        precision=chain_precision(d, 0.8) / 9,
        mean=1,
        lower=1 + 3 * lower,
        upper=1 + 3 * upper,
        rtol=0.03,
        gradient=True,
        seed=0,
    )
    error = found.log_stderr if found.probability < 0.5 else found.stderr / found.probability
    assert abs(found.log_probability - exact(0)) < 4 * error
    slope, slope_error = found.gradient_sum("upper", 3.0, of="log_probability")
    assert abs(slope - (exact(1e-4) - exact(-1e-4)) / 2e-4) < 4 * slope_error < 0.3 * slope


def test_a_labelled_precision_is_matched_by_name():
    table = pd.DataFrame(np.diag([1.0, 4.0]), list("ab"), list("ab"))
    found = hisrd.probability(precision=table, upper={"b": 0.5, "a": np.inf})
    assert found.names == ("a", "b") and found.probability == pytest.approx(0.8413447460685)


def _laplacian(d):
    steps = sparse.eye_array(d - 1, d) - sparse.eye_array(d - 1, d, k=1)
    return steps.T @ sparse.diags_array(np.random.default_rng(0).uniform(0.5, 2, d - 1)) @ steps


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (_laplacian(5), "singular"),
        (_laplacian(30_000), "singular"),
        (chain_precision(50, 0.9) - 0.2 * sparse.eye_array(50), "not positive definite"),
        (sparse.triu(chain_precision(50, 0.9)), "one triangle is empty"),
        (np.array([[2, 1], [0.5, 2]]), "not symmetric: row 1, column 2"),
        (sparse.diags_array([1.0, 0.0]), "row 2 has 0 on the diagonal"),
        (sparse.diags_array([1.0, np.nan]), "row 2, column 2 is NaN"),
        (sparse.eye_array(3, 4), "must be square"),
        (sparse.eye_array(2**22 + 1), "past the limit"),
    ],
)
def test_a_bad_precision_is_refused_with_its_cause(matrix, cause):
    with pytest.raises(hisrd.InputError, match=f"precision: .*{cause}"):
        hisrd.probability(precision=matrix, upper=3)


def test_too_much_fill_is_refused_before_the_factorisation(monkeypatch):
    monkeypatch.setattr(sparse_precision, "MAX_FACTOR_ENTRIES", 1000)
    monkeypatch.setattr(sparse_precision, "splu", None)
    with pytest.raises(hisrd.InputError, match="past the limit of 1,000 entries"):
        hisrd.probability(precision=spde_precision(20), upper=3)
