"""How near does `minimize` come to the optimum, on problems that nobody picked?

Each event is a one-factor model: entry i is mean_i + S (common_i Z + own_i E_i), with independent standard
normal Z and E_i, and the law's random scale S. Its probability is a double integral, so SLSQP can find the
exact optimum.
"""

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import optimize, stats
from tabulate import tabulate

import hisrd

_PER_KIND = 40
SIZES = (2, 5, 12, 40)
LEVELS = (0.5, 0.9, 0.99, 0.999, 1 - 1e-6)
SMALL_LEVELS = (0.002, 0.02, 0.1)
# At those levels, these kinds of design have thin sets. The others can have optima near 0, or none.
TWO_SIDED = ("windows", "tolerances", "hedges")
_DF = 5
LAWS: dict[str, dict[str, Any]] = {"gaussian": {}, "t": {"df": _DF}, "laplace": {"law": "laplace"}}
# A problem gets this many seconds.
_PATIENCE = 30.0
# These nodes of the trapezoidal rule resolve a common part of up to 2.5 times an entry's own.
_COMMON_NODES = np.linspace(-7.5, 7.5, 76)
# These nodes for log S² leave out less than 1e-10 of the large scales, and 1e-6 of the small ones.
_SCALE_NODES = {"t": np.linspace(-3.0, 10.0, 40), "laplace": np.linspace(-14.0, 3.5, 54)}
# For each time that there are this many assets, there is one more portfolio. That divides all the sizes.
_ASSETS = 12
# This stands for an infinite bound, whose derivative would not be a number.
_FAR = 1e6
# SLSQP has one tolerance for the objective and the constraints. In this unit, the risk is held to 1e-4 of
# itself, which its line search can still resolve.
_ROOM_UNIT = 1000.0
# If SLSQP leaps out of a thin set and fails, it tries again within this share of each variable's size.
_REACH = 0.2
# A variable is on its bound if it lies within this share of its size.
_ON_BOUND = 1e-6


class OneFactor(NamedTuple):
    common: Any
    own: Any  # A matrix gives each entry several independent sources of its own.
    upper: Any
    lower: Any = -np.inf
    mean: Any = 0.0

    @property
    def sources(self) -> jax.Array:
        return jnp.reshape(self.own, (len(self.common), -1))

    def arguments(self) -> dict[str, Any]:
        """Those of `probability`."""
        entries = len(self.common)
        blocks = (jnp.eye(entries)[:, :, None] * self.sources).reshape(entries, -1)
        factor = jnp.column_stack([self.common, blocks])
        return {"factor": factor, "mean": self.mean, "lower": self.lower, "upper": self.upper}


class Design(NamedTuple):
    """The least objective is positive, so that a miss can be given as a share of it."""

    objective: Callable[[Any], Any]
    event: Callable[[Any], OneFactor]
    start: np.ndarray
    bounds: optimize.Bounds = optimize.Bounds()
    constraints: tuple[optimize.LinearConstraint, ...] = ()


class Parts(NamedTuple):
    """What the designs are made of. Each has a number for every entry of the event."""

    costs: np.ndarray
    common: np.ndarray
    own: np.ndarray
    offsets: np.ndarray
    effects: np.ndarray  # (entries, 3): how three variables act on each entry

    @classmethod
    def drawn(cls, size: int, rng: np.random.Generator) -> "Parts":
        sd, correlation = np.exp(rng.normal(0, 0.7, size)), rng.uniform(-0.5, 0.9, size)
        return cls(
            costs=np.exp(rng.normal(0, 1, size)),
            common=sd * correlation,
            own=sd * np.sqrt(1 - correlation**2),
            offsets=sd * rng.normal(0, 1, size),
            effects=rng.uniform(-1, 1, (size, 3)),
        )


def _capacities(parts: Parts) -> Design:
    """Each entry gets an upper bound of its own."""
    return Design(
        objective=lambda x: parts.costs @ (x + parts.own),
        event=lambda x: OneFactor(parts.common, parts.own, upper=x),
        start=np.zeros(len(parts.costs)),
    )


def _windows(parts: Parts) -> Design:
    """Each entry gets an interval around 0, which is not its mean."""
    return Design(
        objective=lambda x: parts.costs @ x,
        event=lambda x: OneFactor(parts.common, parts.own, upper=x, lower=-x, mean=parts.offsets),
        start=np.ones(len(parts.costs)),
    )


def _tolerances(parts: Parts) -> Design:
    """The bounds are fixed, and less noise costs more."""
    return Design(
        objective=lambda x: jnp.sum(parts.costs / x),
        event=lambda x: OneFactor(x * parts.common, x * parts.own, upper=1.0, lower=-1.0),
        start=np.ones(len(parts.costs)),
        bounds=optimize.Bounds(1e-4, 100.0),
    )


def _hedges(parts: Parts) -> Design:
    """Three variables change the common parts, at a cost. The last variable is the bound."""

    def event(x: Any) -> OneFactor:
        hedge = parts.effects @ jnp.tanh(x[:3]) / 3
        return OneFactor(parts.common + hedge * parts.own, parts.own, upper=x[3], lower=-x[3])

    return Design(objective=lambda x: x[3] + 0.01 * x[:3] @ x[:3], event=event, start=np.zeros(4))


def _shifts(parts: Parts) -> Design:
    """Three variables lower the means, at a quadratic cost."""
    lowering = parts.own[:, None] * (1 + parts.effects)
    return Design(
        objective=lambda x: x @ x,
        event=lambda x: OneFactor(parts.common, parts.own, upper=-parts.own, mean=-lowering @ x),
        start=np.zeros(3),
    )


def _budgets(parts: Parts) -> Design:
    """A fixed budget buys room for single entries. The last variable is the room that all of them get."""
    size, budget = len(parts.costs), parts.costs @ parts.own / 4
    return Design(
        objective=lambda x: x[-1] + parts.own.mean(),
        event=lambda x: OneFactor(parts.common, parts.own, upper=x[-1] + x[:-1]),
        start=np.zeros(size + 1),
        bounds=optimize.Bounds(np.append(np.zeros(size), -np.inf), np.inf),
        constraints=(optimize.LinearConstraint(np.append(parts.costs, 0), budget, budget),),
    )


def _portfolios(parts: Parts) -> Design:
    """Each of a few entries is the loss of a mix of assets. The last variable is the bound on all losses."""
    size = len(parts.costs)
    entries = 1 + size // _ASSETS
    in_entry = np.kron(np.eye(entries), np.ones(size // entries))
    expected = 2 - parts.effects[:, 0]

    def event(x: Any) -> OneFactor:
        mix = x[:-1]
        common = in_entry @ (mix * parts.common) / math.sqrt(size // entries)
        own = (mix * parts.own).reshape(entries, -1)
        return OneFactor(common, own, upper=x[-1], mean=in_entry @ (mix * expected))

    return Design(
        objective=lambda x: x[-1] - 1,
        event=event,
        start=np.append(in_entry.sum(axis=0) * entries / size, 0.0),
        bounds=optimize.Bounds(np.append(np.zeros(size), -np.inf), np.inf),
        constraints=(optimize.LinearConstraint(np.column_stack([in_entry, np.zeros(entries)]), 1, 1),),
    )


KINDS: dict[str, Callable[[Parts], Design]] = {
    "capacities": _capacities,
    "windows": _windows,
    "tolerances": _tolerances,
    "hedges": _hedges,
    "shifts": _shifts,
    "budgets": _budgets,
    "portfolios": _portfolios,
}


def _scale_rule(law: str) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the random scale."""
    if law == "gaussian":
        return np.ones(1), np.ones(1)
    squares = np.exp(_SCALE_NODES[law])
    distribution = stats.invgamma(_DF / 2, scale=_DF / 2) if law == "t" else stats.expon()
    weights = distribution.pdf(squares) * squares
    return np.sqrt(squares), weights / weights.sum()


def _risk(event: OneFactor, law: str) -> jax.Array:
    """The exact probability that some entry leaves its bounds."""
    scales, of_scales = _scale_rule(law)
    of_common = stats.norm.pdf(_COMMON_NODES) / stats.norm.pdf(_COMMON_NODES).sum()

    def score(bound: Any) -> jax.Array:
        slack = (jnp.clip(bound, -_FAR, _FAR) - event.mean) / scales[:, None, None]
        return (slack - _COMMON_NODES[:, None] * event.common) / jnp.linalg.norm(event.sources, axis=1)

    tails = jnp.minimum(ndtr(score(event.lower)) + ndtr(-score(event.upper)), 1 - 1e-15)
    return of_scales @ -jnp.expm1(jnp.log1p(-tails).sum(axis=-1)) @ of_common


def _exact_optimum(design: Design, law: str, p: float, near: np.ndarray) -> tuple[float, float]:
    """The least objective and its slope in p. If the problem is not convex, they are those by `near`."""
    # SLSQP needs variables and slopes that are near 1.
    sizes = np.abs(near) + np.abs(near).mean() / 10
    unit = float(design.objective(near)) / len(near)
    room_unit = _ROOM_UNIT * min(2 * p, 1.0)

    def room(v: jax.Array) -> jax.Array:
        return (math.log1p(-p) - jnp.log(_risk(design.event(sizes * v), law))) / room_unit

    objective = jax.jit(jax.value_and_grad(lambda v: design.objective(sizes * v) / unit))
    chance: dict[str, Any] = {"type": "ineq", "fun": jax.jit(room), "jac": jax.jit(jax.grad(room))}
    others = [optimize.LinearConstraint(one.A * sizes, one.lb, one.ub) for one in design.constraints]
    start, low, high = near / sizes, design.bounds.lb / sizes, design.bounds.ub / sizes
    for reach in (np.inf, _REACH):
        found = optimize.minimize(
            objective,
            start,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(np.maximum(low, start - reach), np.minimum(high, start + reach)),
            constraints=[chance, *others],
            options={"ftol": 1e-7, "maxiter": 1000},
        )
        if found.success:
            break
    else:
        raise RuntimeError(f"the exact optimum was not found: {found.message}")
    # Along the free variables, the objective's gradient is a combination of those of the constraints.
    is_free = np.minimum(found.x - low, high - found.x) > _ON_BOUND
    normals = np.vstack([chance["jac"](found.x), *(one.A for one in others)])
    multiplier = np.linalg.lstsq(normals.T[is_free], objective(found.x)[1][is_free])[0][0]
    return float(unit * found.fun), float(unit * multiplier / room_unit / (1 - p))


class Trial(NamedTuple):
    kind: str
    size: int
    law: str
    p: float
    status: str
    iterations: int
    # This is how far the objective lies above the optimum at the probability that was reached, as a share.
    excess: float
    # This is the exact risk at the result, over the risk that was allowed. Below one half, it is p over φ.
    risk_ratio: float
    # This is the price that was reported, over the exact one.
    price_ratio: float


def solved(kind: str, size: int, law: str, p: float, seed: int) -> Trial:
    design = KINDS[kind](Parts.drawn(size, np.random.default_rng(seed)))

    found = hisrd.minimize(
        objective=design.objective,
        start=design.start,
        event=lambda x: design.event(x).arguments() | LAWS[law],
        p=p,
        bounds=design.bounds,
        constraints=list(design.constraints),
        max_time=_PATIENCE,
        seed=seed,
    )
    risk = least = price = math.nan
    if found.converged:
        with jax.enable_x64():
            risk = float(jax.jit(lambda x: _risk(design.event(x), law))(found.x))
            least, price = _exact_optimum(design, law, 1 - risk, found.x)
    risk_ratio = risk / (1 - p) if p >= 0.5 else p / (1 - risk)
    ratios = found.objective / least - 1, risk_ratio, found.price / price
    return Trial(kind, size, law, p, found.status, found.iterations, *ratios)


def trial(number: int, kinds: Sequence[str] = tuple(KINDS), levels: Sequence[float] = LEVELS) -> Trial:
    rng = np.random.default_rng([number, len(kinds)])
    size, law, p = int(rng.choice(SIZES)), str(rng.choice(list(LAWS))), float(rng.choice(levels))
    return solved(kinds[number % len(kinds)], size, law, p, seed=number)


def _range(ratios: list[float], digits: int) -> str:
    return f"{min(ratios):.{digits}f} to {max(ratios):.{digits}f}"


def table(kinds: Sequence[str] = tuple(KINDS), levels: Sequence[float] = LEVELS) -> str:
    trials = []
    for number in range(_PER_KIND * len(kinds)):
        trials.append(trial(number, kinds, levels))
        if trials[-1].status != "optimal":
            print(number, trials[-1], file=sys.stderr)
    rows = []
    for kind in ("all", *kinds):
        group = [one for one in trials if kind in ("all", one.kind)]
        optimal = [one for one in group if one.status == "optimal"]
        excess = [one.excess for one in optimal]
        risks, prices = [one.risk_ratio for one in optimal], [one.price_ratio for one in optimal]
        figures = f"{np.median(excess):.3%}", f"{max(excess):.2%}", _range(risks, 3), _range(prices, 2)
        rows.append((kind, len(group), len(optimal), *figures))
    headers = "median excess", "worst excess", "exact risk / allowed", "price / exact"
    return tabulate(rows, ("designs", "problems", "optimal", *headers), "github", disable_numparse=True)


def thin_table() -> str:
    return table(TWO_SIDED, SMALL_LEVELS)
