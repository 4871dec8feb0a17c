"""The optimisers can be watched and stopped."""

import pkgutil
import signal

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


class Collected:
    """Python drops an exception that is raised here, as it does in JAX's callback for the collector."""

    def __del__(self):
        signal.raise_signal(signal.SIGINT)


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def before(monkeypatch, hears_ctrl_c):
    """Does something ahead of the first call of a function of the library."""

    def patch(name, action):
        function, pending = pkgutil.resolve_name(f"hisrd.{name}"), [action]

        def patched(*arguments, **options):
            if pending:
                pending.pop()()
            return function(*arguments, **options)

        monkeypatch.setattr(f"hisrd.{name}", patched)

    yield patch
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("call", "function", "press", "status"),
    [
        ("minimize", "_minimize.checked_objective", Collected, "unconverged"),
        ("minimize", "_optimize.solver.any_design.has_wrong_derivative", ctrl_c, "unconverged"),
        ("minimize", "_minimize.slope", ctrl_c, "optimal"),
        ("control", "_solve_control.Stages", ctrl_c, "unconverged"),
        ("condition", "_optimize.regression.posterior.Posterior.largest_residual", ctrl_c, "unconverged"),
        ("condition", "_fit_gp._described", ctrl_c, "optimal"),
    ],
)
def test_ctrl_c_between_the_stages_or_after_them_loses_nothing(before, call, function, press, status):
    verb, given = CALLS[call]
    before(function, press)
    with pytest.raises(KeyboardInterrupt) as stop:
        verb(**given, seed=0)
    found = stop.value.result
    assert found.status == status and ("interrupted" in found.message) == (status == "unconverged")


def test_a_check_that_is_cut_short_is_kept_and_not_begun_again(before):
    verb, given = CALLS["minimize"]

    def stop_and_forbid_another_check():
        ctrl_c()
        before("_optimize.solver.certify.estimate_of", lambda: pytest.fail("the design was checked again"))

    before("_optimize.solver.certify.shortfall", stop_and_forbid_another_check)
    with pytest.raises(KeyboardInterrupt) as stop:
        verb(**given, seed=0)
    assert stop.value.result.status == "unconverged"


def test_ctrl_c_between_the_steps_of_a_band_keeps_the_band(before):
    before("_excursion_sets.critical_value.estimate_of", ctrl_c)
    with pytest.raises(KeyboardInterrupt) as stop:
        hisrd.band(cov=np.eye(4) + 1, seed=0)
    assert not stop.value.result.converged and 1.96 < stop.value.result.critical_value < 2.5


def test_a_second_ctrl_c_stops_at_once(before):
    verb, given = CALLS["control"]
    before("_solve_control.Stages", lambda: [ctrl_c(), ctrl_c()])
    with pytest.raises(KeyboardInterrupt) as stop:
        verb(**given, seed=0)
    assert not hasattr(stop.value, "result")


def test_an_error_does_not_hide_ctrl_c(before):
    verb, given = CALLS["minimize"]
    before("_minimize.checked_objective", ctrl_c)
    with pytest.raises(KeyboardInterrupt) as stop:
        verb(**given | {"objective": lambda x: x}, seed=0)
    assert isinstance(stop.value.__cause__, hisrd.InputError)


def test_a_callers_handler_that_raises_nothing_stops_nothing(before):
    (verb, given), heard = CALLS["control"], []
    before("_solve_control.Stages", ctrl_c)
    usual = signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    found = verb(**given, seed=0)
    signal.signal(signal.SIGINT, usual)
    assert found.converged and heard == [signal.SIGINT]


def test_a_command_that_skips_work_after_ctrl_c_does_not_report_success(before, cli):
    before("_solve_control.ControlSolution", ctrl_c)
    done = cli("control --solve --grid 8 --p 0.6 --p 0.7 --json")
    assert done.status == 130 and "interrupted" in done.err
    assert [(row["p"], row["status"]) for row in done.json] == [(0.6, "optimal")]
