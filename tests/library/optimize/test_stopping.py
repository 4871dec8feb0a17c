"""The optimisers can be watched and stopped."""

import numpy as np
import pytest

import hisrd
from hisrd._numerics.compiling import clock
from hisrd_experiments.problems.poisson import Poisson

X = np.linspace(0, 1, 12)
FIT = {"x": X, "y": 0.15 + np.sin(5 * X) ** 2, "points": np.linspace(0, 1, 30), "lower": 0.0, "noise": 0.1}
CALLS = {
    "control": (
        hisrd.solve_control,
        Poisson(12).control_problem() | {"lower": -0.3, "upper": 0.3, "p": 0.69},
    ),
    "minimize": (
        hisrd.minimize,
        {"objective": sum, "start": X + 2, "event": lambda x: {"cov": X + 1, "upper": x}, "p": 0.9},
    ),
    "parameters": (hisrd.fit_gp, FIT | {"p": 0.99}),
    "condition": (hisrd.fit_gp, FIT | {"method": "condition"}),
}
STAGES = [
    ("control", "checking the optimum"),
    ("control", "round 1"),
    ("minimize", "round 1"),
    ("minimize", "round 1, checking"),
    ("parameters", "fitting without"),
    ("parameters", "round 1"),
    ("condition", "fitting without"),
]


@pytest.mark.parametrize(("call", "stage"), STAGES)
def test_ctrl_c_gives_the_best_design_so_far(call, stage):
    (verb, given), pending = CALLS[call], [KeyboardInterrupt()]

    def press(line):
        if line.startswith(stage) and pending:
            raise pending.pop()

    with pytest.raises(KeyboardInterrupt) as stop:
        verb(**given, seed=0, progress=press)
    found = stop.value.result
    assert found.status == "unconverged" and "interrupted" in found.message
    assert np.isfinite(found.objective) and 0 < found.probability <= 1


@pytest.mark.filterwarnings("ignore:the bound has spoilt")
@pytest.mark.parametrize(("call", "stage"), STAGES)
def test_so_does_the_time_limit(call, stage, monkeypatch):
    (verb, given), now = CALLS[call], [0.0]
    monkeypatch.setattr(clock, "now", lambda: now[0])

    def let_time_pass(line):
        now[0] += 100 * line.startswith(stage)

    with pytest.warns(hisrd.ConvergenceWarning, match="the time ran out"):
        found = verb(**given, seed=0, progress=let_time_pass, max_time=10)
    assert found.status == "unconverged" and np.isfinite(found.objective)
