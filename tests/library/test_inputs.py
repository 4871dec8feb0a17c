import numpy as np
import pytest

import hisrd
from benchmarks import cases

EYE = np.eye(3)


@pytest.mark.parametrize(
    ("given", "argument", "cause"),
    [
        ({"cov": [[1, 2], [2, 1]]}, "cov", "not positive semidefinite"),
        ({"cov": 1.6 * EYE - 0.6}, "cov", "negative eigenvalue"),
        ({"cov": [[1, 0.5], [0.2, 1]]}, "cov", "not symmetric: row 1, column 2"),
        ({"cov": [[1, 0], [0, -1]]}, "cov", "row 2 has the variance -1"),
        ({"cov": [[1, 0], [np.nan, 1]]}, "cov", "row 2, column 1 is NaN"),
        ({"cov": np.ones((2, 3))}, "cov", "square"),
        ({"cov": EYE * 1j}, "cov", "real numbers"),
        ({"cov": np.broadcast_to(0.0, (12_001, 12_001))}, "cov", "past the limit"),
        ({"cov": EYE, "factor": EYE}, "cov", "exactly one"),
        ({"cov": EYE, "mean": [0, 0]}, "mean", "3 entries"),
        ({"cov": EYE, "lower": [0, 2, 0]}, "lower", "entry 2 is 2, above"),
        ({"cov": EYE, "A": np.ones((2, 2))}, "A", "2 columns"),
        ({"cov": EYE, "tol": 0}, "tol", "positive"),
        ({"cov": EYE, "df": -1}, "df", "positive"),
        ({"cov": EYE, "df": 3, "law": "laplace"}, "df", "t law"),
        ({"cov": EYE, "K": 3}, "K", "not to auto"),
        ({"cov": EYE, "gradient": "factor"}, "gradient", "one of"),
    ],
)
def test_bad_input_names_its_cause(given, argument, cause):
    with pytest.raises(hisrd.InputError, match=cause) as caught:
        hisrd.probability(**given, upper=1.0)
    assert caught.value.argument == argument


def test_an_indefinite_block_is_found_beside_a_huge_variance():
    cov = np.zeros((4, 4))
    cov[0, 0], cov[1:, 1:] = 1e24, 1.6 * EYE - 0.6
    with pytest.raises(hisrd.InputError, match="not positive semidefinite"):
        hisrd.probability(cov=cov, upper=[1e12, 1, 1, 1])


@pytest.mark.parametrize("saved", ["%.5e", "%.9f", "float32"])
def test_a_rounded_covariance_is_repaired_with_a_note(gp, saved):
    cov = gp.arguments["cov"]
    cov = cov.astype(saved) if saved == "float32" else np.char.mod(saved, cov).astype(float)
    result = hisrd.probability(**gp.arguments | {"cov": cov}, seed=0)
    assert any("rounding-level" in note for note in result.notes)
    assert abs(gp.miss(result)) < 4 * result.stderr


def test_small_variables_survive_the_rank_decision():
    case = cases.rescaled(cases.autoregressive(8, 0.5, -1.0, 2.0), 24)
    result = hisrd.probability(**case.arguments, seed=0)
    assert abs(case.miss(result)) < 4 * result.stderr


def test_arguments_are_not_changed(gp):
    before = gp.arguments["cov"].copy()
    hisrd.probability(**gp.arguments, tol=1e-2, gradient="cov", seed=0)
    np.testing.assert_array_equal(gp.arguments["cov"], before)
