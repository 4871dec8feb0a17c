"""`solve_control`: linear-quadratic control under a joint bound on the random state."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ._engine.goal import checked_goal, checked_seed
from ._engine.watch import Progress, Watch
from ._errors import InputError, check_choice, check_count, check_level, check_positive
from ._fields.linear_operator import Operator, is_operator
from ._fields.sparse_precision import PrecisionField, as_sparse
from ._inputs.arrays import bounds, check_some_bound, matrix, vector
from ._inputs.frames import frame_of
from ._inputs.labels import Labels, Names
from ._numerics.laws import Gaussian
from ._numerics.threads import serial_blas
from ._optimize.control.newton import ControlSolver
from ._optimize.control.state_noise import StateNoise, state_noise
from ._optimize.control.tracking import Tracking, equation_weights
from ._optimize.solver.certify import Certified, Certifier, default_tol
from ._optimize.solver.search import Search
from ._optimize.solver.stages import Stages
from ._problem.event import checked_problem

if TYPE_CHECKING:
    from pandas import DataFrame

_AXES = {
    "A": ("equation", "node"),
    "B": ("equation", "noise"),
    "C": ("equation", "control"),
    "source": ("equation",),
    "cov": ("noise", "noise"),
    "factor": ("noise", None),
    "precision": ("noise", "noise"),
    "state_mass": ("node", "node"),
    "control_mass": ("control", "control"),
    **dict.fromkeys(("target", "lower", "upper"), ("node",)),
    **dict.fromkeys(("control_lower", "control_upper"), ("control",)),
}


@dataclass(frozen=True)
class ControlSolution(Certified):
    """`objective` is J of the mean state; its expectation is larger by the constant `noise_cost`.

    `risk` is each node's own probability of leaving the bounds. If ξ has more than 1,500 entries, `sd`,
    `risk` and `noise_cost` are estimates, and `notes` says how good they are.
    """

    noise_cost: float
    control: np.ndarray = field(repr=False, compare=False)
    mean_state: np.ndarray = field(repr=False, compare=False)
    sd: np.ndarray = field(repr=False, compare=False)
    risk: np.ndarray = field(repr=False, compare=False)
    notes: tuple[str, ...] = ()
    names: Names | None = field(default=None, repr=False)
    control_names: Names | None = field(default=None, repr=False)

    def to_frame(self, of: str = "nodes") -> "DataFrame":
        """A table that is indexed by the names.

        Args:
            of: "nodes" for the state, or "controls".
        """
        check_choice("of", of, ("nodes", "controls"))
        if of == "controls":
            return frame_of(self, "control", self.control_names)
        return frame_of(self, "mean_state sd risk", self.names)


def _operator(name: str, value: Any, rows: int | None = None) -> Any:
    operator = sparse.csr_array(value if sparse.issparse(value) else matrix(name, value))
    if np.iscomplexobj(operator) or not np.isfinite(operator.data).all():
        raise InputError(name, "has entries that are not finite real numbers")
    if rows is not None and operator.shape[0] != rows:
        raise InputError(name, f"has {operator.shape[0]} rows, but {rows} are needed")
    return operator.astype(float)


def _mass(name: str, value: Any, size: int) -> Any:
    mass = _operator(
        name, value if np.ndim(value) == 2 else sparse.diags_array(vector(name, value, size)), size
    )
    if mass.shape[1] != size or abs(mass - mass.T).max() > 1e-10 * abs(mass).max():
        raise InputError(name, f"must be a symmetric {size} × {size} matrix")
    if mass.diagonal().min() < 0 or (name == "control_mass" and not mass.diagonal().all()):
        raise InputError(name, "must have a positive diagonal")
    return mass


def _noise_factor(given: dict[str, Any], size: int) -> Any:
    """Of ξ, as a matrix or an operator. None stands for the identity."""
    chosen = [name for name in ("cov", "factor", "precision") if given[name] is not None]
    if len(chosen) > 1:
        raise InputError(chosen[0], "give at most one of `cov`, `factor` and `precision`")
    if not chosen:
        return None
    if chosen == ["precision"]:
        factor = PrecisionField(as_sparse(given["precision"])).factor()
    elif is_operator(factor := given["factor"]):
        Operator(factor).check_adjoint()
    elif sparse.issparse(factor):
        factor = _operator("factor", factor)
    else:
        noise = checked_problem(Gaussian(), cov=given["cov"], factor=factor)
        noise.warn_of_rounding()
        factor = noise.root.factor if noise.root.factor.size else np.zeros((len(noise.mean), 1))
    if factor.shape[0] != size:
        raise InputError("B", f"has {size} columns, but ξ has {factor.shape[0]} entries")
    return factor


def _checked(
    given: dict[str, Any], alpha: float, search: Search
) -> tuple[Tracking, StateNoise, tuple[np.ndarray, np.ndarray]]:
    """The deterministic problem, the state's noise with its bounds, and the limits on the controls."""
    A = _operator("A", given["A"])
    n = A.shape[0]
    if A.shape[1] != n:
        raise InputError("A", f"must be square, but has shape {A.shape}")
    B, C = _operator("B", given["B"], n), _operator("C", given["C"], n)
    lower, upper = bounds(given["lower"], given["upper"], n)
    limits = bounds(given["control_lower"], given["control_upper"], C.shape[1], "control_")
    factor = _noise_factor(given, B.shape[1])
    source, target = (vector(name, given[name], n) for name in ("source", "target"))
    state_mass = _mass("state_mass", given["state_mass"], n)
    control_mass = _mass("control_mass", given["control_mass"], C.shape[1])
    weights = sparse.diags_array(equation_weights(A))
    A, B, C, source = (weights @ part for part in (A, B, C, source))
    tracking = Tracking(A, C, source, target, state_mass, alpha * control_mass, search)
    noise = state_noise(tracking.lu, B, factor, lower, upper, state_mass)
    if not noise.event.sd[np.isfinite([lower, upper]).any(axis=0)].any():
        raise InputError("B", "leaves no bounded node random, so there is no chance constraint")
    return tracking, noise, limits


def solve_control(
    *,
    A: Any,
    B: Any,
    C: Any,
    target: Any,
    alpha: float,
    p: float,
    lower: Any = None,
    upper: Any = None,
    source: Any = 0.0,
    cov: Any = None,
    factor: Any = None,
    state_mass: Any = 1.0,
    control_mass: Any = 1.0,
    control_lower: Any = None,
    control_upper: Any = None,
    tol: float | None = None,
    N: int = 8192,
    seed: int | np.random.Generator | None = None,
    progress: Progress | bool | None = None,
    max_time: float | None = None,
    precision: Any = None,
) -> ControlSolution:
    """Minimise ½ |ȳ − target|² + ½ α |u|², with P(lower ≤ y ≤ upper at all nodes) ≥ p.

    The state solves A y + B ξ + C u = source, ȳ is its mean, and ξ is a centred Gaussian vector.

    Args:
        A, B, C: Sparse or dense matrices; A is square and invertible.
        alpha: The weight α of the control's cost.
        p: The probability with which the bounds must hold.
        target, source, lower, upper: Numbers, or one for each node.
        cov, factor, precision: The covariance of ξ, a factor of it (a matrix or an operator), or its sparse
            inverse. Default: the identity.
        state_mass, control_mass: The two norms: mass matrices, quadrature weights or one number.
        control_lower, control_upper: Box limits on u.
        tol: The standard error of the final check. Default: 1 % of the smaller of p and 1 − p, at most 1e-4.
        N: The draws that the optimiser works on. Above 8,000 nodes it takes fewer, down to 2,048.
        progress: Called with a line of text at each stage, and twice a second; True prints it on stderr.
        max_time: The most seconds to search for. The result is then the best design so far, unconverged.
            Ctrl-C raises a KeyboardInterrupt whose `result` attribute holds the same.

    Warns:
        ConvergenceWarning: Whenever the result has `converged` false.
    """
    labels = Labels({name: value for name, value in locals().items() if name in _AXES}, _AXES)
    check_level(p)
    check_some_bound(lower, upper)
    check_positive("alpha", alpha)
    check_positive("tol", tol)
    check_count("N", N, 32)
    seed = checked_seed(seed)
    search = Search(checked_goal(None, None, None, max_time, Watch(progress, catches_interrupt=True)))
    search.begin("setting up")
    with labels.in_errors(), serial_blas():
        tracking, noise, limits = _checked(labels.values, alpha, search)
    solver = ControlSolver(tracking, noise.event, noise.factor, limits, search)
    with search.goal.watch.winding_down_at_ctrl_c():
        search.best, solved = np.clip(0.0, *limits), True
        with search.stoppable(), serial_blas():
            search.best, _, solved, *_ = solver.unconstrained()
        free, stages = search.best, Stages(solver, N, seed, search)
        outcome = Certifier(stages, p, tol or default_tol(p), seed, search).from_unconstrained(free)[1]
        if outcome.x is free and not solved:
            outcome = outcome._replace(
                status="unconverged", message="unconverged: alpha is too small to solve for"
            )
        outcome.warn(search)

        control, final = solver.barrier.clipped(outcome.x), solver.field(outcome.x)
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.array([final.mean - final.lower, final.upper - final.mean]) / final.sd
        solution = ControlSolution(
            **outcome.summary(tracking.cost(control, final.mean)),
            noise_cost=noise.cost,
            control=control,
            mean_state=final.mean,
            sd=final.sd,
            risk=np.nansum(final.law.tail(distances), axis=0),
            notes=noise.notes,
            names=labels.names("node"),
            control_names=labels.names("control"),
        )
    return search.goal.watch.finished(solution)
