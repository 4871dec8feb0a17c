"""`solve_control`: linear-quadratic control under a joint bound on the random state."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ._engine.goal import checked_goal, checked_seed
from ._engine.watch import Progress, Watch
from ._errors import InputError, check_count, check_level, check_positive
from ._inputs.arrays import bounds, check_size, check_some_bound, matrix, vector
from ._inputs.labels import Labels
from ._numerics.laws import Gaussian
from ._optimize.control.subspace import ControlProblem
from ._optimize.control.tracking import Tracking
from ._optimize.solver.certify import Certified, certify
from ._optimize.solver.search import Search
from ._problem.event import checked_problem
from ._standard_form.polytope import Field

_AXES = {
    "A": ("equation", "node"),
    "B": ("equation", "noise"),
    "C": ("equation", "control"),
    "source": ("equation",),
    "cov": ("noise", "noise"),
    "factor": ("noise", None),
    "state_mass": ("node", "node"),
    "control_mass": ("control", "control"),
    **dict.fromkeys(("target", "lower", "upper"), ("node",)),
    **dict.fromkeys(("control_lower", "control_upper"), ("control",)),
}


@dataclass(frozen=True)
class ControlSolution(Certified):
    """`objective` is J of the mean state; its expectation is larger by the constant `noise_cost`.

    `risk` is each node's own probability of leaving the bounds.
    """

    noise_cost: float
    control: np.ndarray = field(repr=False, compare=False)
    mean_state: np.ndarray = field(repr=False, compare=False)
    sd: np.ndarray = field(repr=False, compare=False)
    risk: np.ndarray = field(repr=False, compare=False)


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


def _checked(given: dict[str, Any], alpha: float, search: Search) -> tuple[Tracking, Field, Any]:
    """The deterministic problem, the state's noise with its bounds, and the state's mass matrix."""
    A = _operator("A", given["A"])
    n = A.shape[0]
    if A.shape[1] != n:
        raise InputError("A", f"must be square, but has shape {A.shape}")
    B, C = _operator("B", given["B"], n), _operator("C", given["C"], n)
    m = C.shape[1]
    low, high = bounds(given["lower"], given["upper"], n)
    box = bounds(given["control_lower"], given["control_upper"], m, "control_")
    check_size("B", B.shape)
    if given["cov"] is None and given["factor"] is None:
        forcing = B.toarray()
    else:
        noise = checked_problem(Gaussian(), cov=given["cov"], factor=given["factor"])
        noise.warn_of_rounding()
        if len(noise.mean) != B.shape[1]:
            raise InputError("B", f"has {B.shape[1]} columns, but ξ has {len(noise.mean)} entries")
        forcing = B @ noise.root.factor
    source, target = (vector(name, given[name], n) for name in ("source", "target"))
    state_mass = _mass("state_mass", given["state_mass"], n)
    control_mass = _mass("control_mass", given["control_mass"], m)
    tracking = Tracking(A, C, source, target, alpha, state_mass, control_mass, box, search)
    return tracking, Field(np.zeros(n), tracking.lu.solve(-forcing), low, high, Gaussian()), state_mass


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
) -> ControlSolution:
    """Minimise ½ |ȳ − target|² + ½ α |u|², with P(lower ≤ y ≤ upper at all nodes) ≥ p.

    The state solves A y + B ξ + C u = source, ȳ is its mean, and ξ is a centred Gaussian vector.

    Args:
        A, B, C: Sparse or dense matrices; A is square and invertible.
        alpha: The weight α of the control's cost.
        p: The probability with which the bounds must hold.
        target, source, lower, upper: Numbers, or one for each node.
        cov, factor: The covariance of ξ, or a factor of it. Default: the identity.
        state_mass, control_mass: The two norms: mass matrices, quadrature weights or one number.
        control_lower, control_upper: Box limits on u.
        tol: The standard error of the final check. Default: 1 % of the smaller of p and 1 − p, at most 1e-4.
        N: Samples in the first round of optimisation.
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
    with labels.in_errors():
        tracking, event, state_mass = _checked(labels.values, alpha, search)
    low, high = event.lower, event.upper
    if not event.sd[np.isfinite([low, high]).any(axis=0)].any():
        raise InputError("B", "leaves no bounded node random, so there is no chance constraint")

    free, solved = np.clip(0.0, *tracking.box), True
    with search.stoppable():
        free, solved = tracking.best_response(np.zeros(len(low)), free)
    problem = ControlProblem(tracking, event, free)
    tol = tol or min(0.01 * min(p, 1 - p), 1e-4)
    outcome = certify(problem, free, lambda: problem.start(free, p), p, tol, N, seed, search)[1]
    if outcome.x is free and not solved:
        outcome = outcome._replace(
            status="unconverged", message="unconverged: alpha is too small to solve for"
        )
    outcome.warn(search)

    final = problem.field(outcome.x)
    polytope = final.polytope()
    risk = ((final.mean < low) | (final.mean > high)).astype(float)
    risk[polytope.index] = polytope.risks
    noise_cost = 0.5 * float(np.einsum("ij,ij->", event.factor, state_mass @ event.factor))
    summary = outcome.summary(tracking.cost(outcome.x, final.mean))
    solution = ControlSolution(
        **summary, noise_cost=noise_cost, control=outcome.x, mean_state=final.mean, sd=event.sd, risk=risk
    )
    return search.goal.watch.finished(solution)
