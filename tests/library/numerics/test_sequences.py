import numpy as np
import pytest
from scipy import special, stats

from hisrd._numerics import direction_numbers
from hisrd._numerics.normal import to_normal, truncated
from hisrd._numerics.sequences import sequence


def test_quantile_matches_scipy_far_into_the_tails():
    p = np.concatenate(
        [np.logspace(-300, -1, 400), np.linspace(0.01, 0.99, 400), 1 - np.logspace(-15, -1, 99)]
    )
    np.testing.assert_allclose(to_normal(p[None])[0], special.ndtri(p), rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize(("low", "high"), [(-1.0, 2.0), (5.0, 6.0), (-np.inf, -12.0), (45.0, np.inf)])
def test_truncated_normal_matches_scipy(low, high):
    x, mass, exponent = truncated(low, high, 0.3)
    law = stats.truncnorm(low, high)
    assert x == pytest.approx(law.ppf(0.3), rel=1e-9)
    assert np.log(mass) + exponent == pytest.approx(stats.norm.logpdf(x) - law.logpdf(x), rel=1e-9)


@pytest.mark.parametrize("sampler", ["sobol", "halton"])
def test_a_stretch_does_not_depend_on_how_it_is_cut(sampler):
    draw = sequence(sampler, 9, 3)
    np.testing.assert_array_equal(draw(0, 300), np.hstack([draw(0, 77), draw(77, 223)]))


@pytest.mark.parametrize(("dimension", "count"), [(64, 20), (direction_numbers.MAX_DIMENSION, 8), (2000, 16)])
def test_direction_numbers_are_those_of_scipys_points(dimension, count, monkeypatch, tmp_path):
    make = direction_numbers.reversed_direction_numbers.__wrapped__
    from_table = make(dimension, count)
    direction_numbers._table.cache_clear()
    monkeypatch.setattr(direction_numbers, "_TABLE", tmp_path / "moved.npz")
    np.testing.assert_array_equal(make(dimension, count), from_table)


def test_scrambled_sobol_is_a_net():
    x, y = sequence("sobol", 2, 0)(0, 256)
    for across in (1, 4, 16, 256):
        assert len(set(zip((x * across).astype(int), (y * 256 / across).astype(int), strict=True))) == 256


def test_each_scrambled_point_is_uniform():
    assert stats.kstest(sequence("sobol", 3, 0, replicates=4000)(5, 1)[2], "uniform").pvalue > 1e-4
