import itertools

import numpy as np
import pytest
from scipy import integrate, special, stats

from hisrd._estimators.smc.block_tridiagonal import Blocks
from hisrd._numerics import simd
from hisrd._numerics.laws import Gaussian, Laplace, StudentT, further_out
from hisrd._numerics.normal import interval_moments


@pytest.mark.parametrize(
    ("function", "exact", "points"),
    [
        (simd.exp, np.exp, np.linspace(-690, 690, 999)),
        (simd.log, np.log, np.geomspace(1e-300, 1e300, 1000)),
        (simd.tail, stats.norm.sf, np.linspace(-36, 36, 999)),
        (simd.quantile, special.ndtri, special.expit(np.linspace(-24, 24, 1000))),
    ],
)
def test_the_branchless_functions_have_nine_digits(function, exact, points):
    np.testing.assert_allclose([function(x) for x in points], exact(points), rtol=1e-9)


@pytest.mark.parametrize(
    ("low", "high"), [(-1, 2), (-np.inf, 0.5), (6, 7), (-np.inf, -300), (0.3, 0.3001), (50, 50.001)]
)
def test_interval_moments_match_quadrature(low, high):
    near = np.clip(0, low, high)
    ends = np.clip([low - near, high - near], *np.array([-12, 12]) / max(abs(near) / 3, 1))
    mass, first, second = (
        integrate.quad(lambda y, k=k: y**k * np.exp(-y * (near + y / 2)), *ends, epsabs=0)[0]
        for k in range(3)
    )
    exact = np.log(mass) + stats.norm.logpdf(near), near + first / mass, second / mass - (first / mass) ** 2
    np.testing.assert_allclose(
        np.ravel(interval_moments(np.array([low * 1.0]), np.array([high * 1.0]))), exact, 1e-7
    )


@pytest.mark.parametrize(
    ("law", "level"), [(Gaussian(), 50), (StudentT(3), 1e120), (StudentT(1e5), 50), (Laplace(), 900)]
)
def test_tails_beyond_the_range_of_floats(law, level):
    level = np.array([level * 1.0])
    x = further_out(law, level, np.array([-30.0]))
    grid = np.linspace(np.log(level[0]), np.log(x[0]), 20001)
    middles = (grid[1:] + grid[:-1]) / 2
    log_between = special.logsumexp(law.log_density(np.exp(middles)) + middles) + np.log(grid[1] - grid[0])
    assert law.log_tail(level)[0] == pytest.approx(log_between, abs=1e-6)
    assert law.log_tail(x)[0] == pytest.approx(log_between - 30, abs=1e-6)


def test_block_tridiagonal_algebra_matches_the_dense_one():
    rng, edges = np.random.default_rng(0), [0, 3, 7, 9]
    dense = rng.standard_normal((9, 9))
    dense = dense + dense.T + 12 * np.eye(9)
    dense[7:, :3] = dense[:3, 7:] = 0
    parts = [slice(*pair) for pair in itertools.pairwise(edges)]
    blocks = Blocks([dense[p, p] for p in parts], [dense[q, p] for p, q in itertools.pairwise(parts)])
    added, x = rng.random(9), rng.standard_normal(9)
    factor, whole = blocks.factor(added), dense + np.diag(added)
    np.testing.assert_allclose(blocks.times(x), dense @ x)
    np.testing.assert_allclose(factor.solve(x), np.linalg.solve(whole, x))
    np.testing.assert_allclose(factor.variances(), np.linalg.inv(whole).diagonal())
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(whole)[1])
