import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import hisrd


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    d, rank = draw(st.integers(1, 12)), draw(st.integers(1, 12))
    factor, mean = rng.standard_normal((d, rank)), rng.standard_normal(d)
    lower, upper = mean + np.linalg.norm(factor, axis=1) * rng.uniform(0.5, 3, (2, d)) * [[-1], [1]]
    lower[rng.random(d) < 0.3] = -np.inf
    return {"mean": mean, "cov": factor @ factor.T, "lower": lower, "upper": upper}, draw(
        st.sampled_from([None, 4])
    )


def assert_same(first, second, df):
    a, b = (hisrd.probability(**one, df=df, tol=3e-4, seed=seed) for seed, one in enumerate((first, second)))
    assert abs(a.probability - b.probability) <= 5 * np.hypot(a.stderr, b.stderr) + 1e-12


def rows_of(problem, at):
    return {name: value[np.ix_(at, at)] if name == "cov" else value[at] for name, value in problem.items()}


@given(problems(), st.data())
def test_permutation(drawn, data):
    problem, df = drawn
    assert_same(problem, rows_of(problem, data.draw(st.permutations(range(len(problem["mean"]))))), df)


@given(problems(), st.data())
def test_duplicated_rows(drawn, data):
    problem, df = drawn
    rows = range(len(problem["mean"]))
    again = data.draw(st.lists(st.sampled_from(rows), min_size=1, max_size=20))
    assert_same(problem, rows_of(problem, [*rows, *again]), df)


@given(problems(), st.data())
def test_rescaling(drawn, data):
    problem, df = drawn
    each = st.builds(lambda sign, power: sign * 10.0**power, st.sampled_from([-1, 1]), st.floats(-12, 12))
    scale = np.array([data.draw(each) for _ in problem["mean"]])
    lower, upper = np.sort([problem["lower"] * scale, problem["upper"] * scale], axis=0)
    moments = {"mean": problem["mean"] * scale, "cov": problem["cov"] * np.outer(scale, scale)}
    assert_same(problem, moments | {"lower": lower, "upper": upper}, df)
