import numpy as np
import pytest
from scipy import stats

import hisrd

SUM_TO_ONE = {"A": np.vstack([np.eye(2), np.ones(2)]), "lower": [0, 0, 1], "upper": [np.inf, np.inf, 1]}


def test_shares_that_add_up_to_one_have_the_truncated_conditional_law():
    found = hisrd.sample(mean=[1.0, 0.2], cov=np.full(2, 0.5), **SUM_TO_ONE, n=3000, seed=0)
    assert np.allclose(found.draws.sum(axis=1), 1, rtol=0, atol=1e-12) and found.draws.min() >= 0
    known = stats.truncnorm(-0.9 / 0.5, 0.1 / 0.5, 0.9, 0.5)
    assert stats.kstest(found.draws[:, 0], known.cdf).pvalue > 1e-3


def test_a_fixed_entry_widens_the_t_law_of_the_others():
    found = hisrd.sample(cov=np.eye(2), lower=[4, -np.inf], upper=[4, np.inf], df=3, n=3000, seed=0)
    assert (found.draws[:, 0] == 4).all()
    assert stats.kstest(found.draws[:, 1], stats.t(4, scale=np.sqrt(19 / 4)).cdf).pvalue > 1e-3


def test_equalities_may_repeat_each_other_and_may_leave_nothing_to_draw():
    levels = [1.0, 2.0, 3.0]
    found = hisrd.sample(cov=np.eye(2), A=SUM_TO_ONE["A"], lower=levels, upper=levels, n=5)
    assert np.allclose(found.draws, [1, 2])


@pytest.mark.parametrize("size", [30, 1600])  # The larger field starts without a matrix.
def test_a_kernels_field_passes_through_a_fixed_point(size):
    x = np.arange(size)
    lower = np.where(x == 0, 3.0, -np.inf)
    given = {"kernel": "exponential", "points": (x,), "length_scale": 5, "mean": 1, "sigma": 2}
    found = hisrd.sample(**given, lower=lower, upper=np.where(lower > 0, 3.0, np.inf), seed=0)
    assert (np.abs(found.mean - 1 - 2 * np.exp(-x / 5)) <= 4 * found.mean_stderr + 1e-12)[:30].all()
    assert np.allclose(found.sd[:30], 2 * np.sqrt(-np.expm1(-2 * x[:30] / 5)), 4 / np.sqrt(2 * 1000), 1e-12)


@pytest.mark.parametrize(
    ("upper", "cause"),
    [
        ([1, 2, 4], "contradict each other: .*'x'.*'y'.*'sum'"),
        ([1, 2, 5], "outside their bounds: entry 'sum'$"),
    ],
)
def test_equalities_that_cannot_hold_are_named_by_their_rows(upper, cause):
    lower = {"x": 1, "y": 2, "sum": 4}
    with pytest.raises(hisrd.InputError, match=cause):
        hisrd.sample(cov=np.eye(2), A=SUM_TO_ONE["A"], lower=lower, upper=upper)
