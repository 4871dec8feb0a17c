import numpy as np
import pytest
from scipy import stats

import hisrd
from benchmarks import cases
from benchmarks.random_cases import chain
from hisrd._engine.estimate import run_to_goal
from hisrd._engine.goal import checked_goal
from hisrd._estimators.worst_face.estimator import WorstFace, worst_face
from hisrd._estimators.worst_face.roughness import Roughness
from hisrd._fields.dense import DenseField
from hisrd._numerics.laws import Gaussian
from hisrd._problem.event import checked_problem

RAGGED = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 130))


@pytest.mark.parametrize(
    ("rho", "lower", "upper"),
    [(0.9, -np.inf, 2.0), (0.97, -2.5, 3.0), (-0.8, -3.0, 3.0), (0.9, -np.inf, 5.0)],
    ids=["one side", "both sides", "negative correlations", "rare"],
)
def test_two_standard_errors_cover_the_truth(rho, lower, upper):
    known = chain(rho, lower + RAGGED[0], upper + RAGGED[1])
    estimator = worst_face(checked_problem(Gaussian(), **known.arguments).field.polytope())
    runs = [
        run_to_goal(estimator, checked_goal(None, 1.0, 16 * estimator.particles), "sobol", seed)
        for seed in range(20)
    ]
    scores = np.array([(run.outside + np.expm1(known.log_inside)) / run.error for run in runs])
    assert np.sum(np.abs(scores) > 2) <= stats.binom.isf(1e-3, 20, 0.05) and abs(scores.mean()) < 4 / 20**0.5


@pytest.mark.parametrize("rho", [0.95, -0.8, 0.0])
def test_the_forms_of_roughness_have_mean_zero(rho):
    root = np.linalg.cholesky(rho ** abs(np.subtract.outer(np.arange(300), np.arange(300))))
    roughness = Roughness(DenseField(root), np.linspace(0.1, 1, 300))
    # These draws have exactly the field's covariance.
    forms = roughness((300**0.5 * root @ stats.ortho_group.rvs(300, random_state=0)).astype(np.float32))
    np.testing.assert_allclose(forms.mean(axis=0), 0, atol=1e-6)


def test_roughness_removes_most_of_what_rotations_share():
    polytope = checked_problem(Gaussian(), cov=cases.spatial_field(20), upper=5).field.polytope()
    estimator = worst_face(polytope)
    without, with_it = (
        np.var([kind._complement(estimator, seed) for seed in range(2, 102)])
        for kind in (WorstFace, type(estimator))
    )
    assert without / with_it > stats.f.isf(1e-4, 99, 99)


def test_it_is_chosen_for_a_rough_field():
    result = hisrd.probability(cov=cases.spatial_field(30), upper=3, tol=4e-4, seed=0)
    assert result.method == "worst-face" and abs(result.probability - 0.83052) < 4 * np.hypot(
        result.stderr, 4e-5
    )


def test_rows_that_rounding_could_not_rank_are_left_to_others():
    assert (
        worst_face(
            checked_problem(Gaussian(), factor=np.eye(100)[[0, *range(100)]], upper=3).field.polytope()
        )
        is None
    )
