"""The paper's estimator, hiSRD, and its derivative. This is the page to read first.

Split a standard normal point into r · v in its first K coordinates and a remainder ξ̃. The direction v is
uniform on the sphere, and r has the χ_K law. Given v and ξ̃, the event is an interval of r, so

    φ = E[ F(ρ_out) − F(ρ_in) ],    dφ = E[ f(ρ_out) dρ_out − f(ρ_in) dρ_in ],

with F and f the distribution and the density of χ_K. ρ_in and ρ_out are `entry` and `exit`, from the
ray pass. Truncated SRD is the same with ξ̃ = 0.
"""

import copy
from functools import cached_property, partial

import numpy as np

from ..._numerics import cost_model, tiles
from ..._numerics.float32_normal import normal_in
from ..._numerics.normal import to_normal
from ..._numerics.rays import (
    Chords,
    Lines,
    add_points,
    chi_density,
    chi_tail,
    intersect,
    slopes_at,
    unit_columns,
)
from ..._standard_form.polytope import Polytope, Sensitivity
from ..missed_mass import ParallelLines
from ..protocol import Estimator, Offer, Situation
from . import sphere

# The automatic choice tries these K. The variance changes slowly with K, so doubling is fine enough.
_SPHERES = (1, 2, 4, 8, 16)


def masses(entry: np.ndarray, exit: np.ndarray, K: int, both: bool) -> tuple[np.ndarray, np.ndarray]:
    """F(ρ_out) − F(ρ_in) and its complement, on each ray, or on each whole line if `both`.

    Neither is computed as one minus the other where that would lose its digits.
    """
    if not both:
        entry, exit = np.maximum(entry, 0.0), np.maximum(exit, 0.0)
    share = 0.5 if both else 1.0
    beyond_entry, beyond_exit = share * chi_tail(np.abs(entry), K), share * chi_tail(np.abs(exit), K)
    tails = beyond_entry + beyond_exit if both else beyond_exit
    spans_origin = (entry <= 0) & (exit > 0)
    inside = np.where(spans_origin, 1 - tails, np.abs(beyond_entry - beyond_exit)) * (entry < exit)
    return inside, np.where(spans_origin, tails, 1 - inside)


def differentiate(
    lines: Lines,
    chords: Chords,
    K: int,
    both: bool,
    weights: np.ndarray | float,
    wrt_rows: bool,
    log_unit: np.ndarray | None = None,
) -> Sensitivity:
    """The derivative of Σ weights · mass inside: the paper's proposition, one term for each end.

    An end at r on row j moves by (s · d bound − d row_j · point) / slope, for the inverse scale s. `rows` has
    the columns of `lead`, then those of `rest`. Each line's term is divided by exp(log_unit), if that is
    given.
    """
    (M, K_used), n = lines.lead.shape, len(lines.inverse_scale)
    lower, upper = np.zeros((2, M))
    rows = np.zeros((M, len(lines.directions) + len(lines.remainder))) if wrt_rows else None
    weights = np.broadcast_to(weights * (0.5 if both else 1.0), n)
    for sign, radius, row in ((-1.0, chords.entry, chords.entry_row), (1.0, chords.exit, chords.exit_row)):
        live = np.flatnonzero((chords.entry < chords.exit) & np.isfinite(radius) & (both | (radius > 0)))
        radius, row = radius[live], row[live]
        slope = slopes_at(lines.lead, lines.directions, live, row)
        density = chi_density(np.abs(radius), K, 0.0 if log_unit is None else log_unit[live])
        rate = sign * weights[live] * density / slope
        grad_bound, at_upper = rate * lines.inverse_scale[live], sign * slope > 0
        upper += np.bincount(row, grad_bound * at_upper, M)
        lower += np.bincount(row, grad_bound * ~at_upper, M)
        if rows is not None:
            add_points(lines.directions, live, row, -rate * radius, rows[:, :K_used])
            add_points(lines.remainder, live, row, -rate, rows[:, K_used:])
    return Sensitivity(lower, upper, rows)


class Hybrid(Estimator):
    """K may pass the rank: the sphere then has coordinates that no row depends on. With `both`, each
    sample counts the opposite ray too, which the pass finds anyway. Half the sphere is then enough."""

    rounding = 1e-9  # That is the error of the χ law's tail.

    def __init__(self, polytope: Polytope, K: int, *, both: bool, remainder: bool = True) -> None:
        self.polytope, self.K, self.both = polytope, K, both
        self.name = f"{'hisrd' if remainder else 'srd'}(K={K})"
        width = polytope.rank if remainder else min(K, polytope.rank)
        self._lead = np.ascontiguousarray(polytope.rows[:, :K])
        self._rest = np.ascontiguousarray(polytope.rows[:, K:width])
        self._tiles = tiles.plain(self._lead), tiles.plain(self._rest)
        if polytope.rows[:, width:].any():
            self.caveat = f"truncation to K = {K} modes adds a bias that stderr leaves out"
        self._polar = both and K <= sphere.MAX_K
        self.dimension = max(polytope.law.n_scales + max(K, width) - self._polar, 1)
        self.cost = cost_model.hybrid(len(polytope.rows), width, K, polytope.law.n_scales)

    def _along(self, directions: np.ndarray, z: np.ndarray, inverse_scale: np.ndarray) -> Lines:
        lead, rest = self._lead, self._rest
        return Lines(lead, directions[: lead.shape[1]], rest, z[: rest.shape[1]], inverse_scale)

    def _with_chords(self, lines: Lines) -> tuple[Lines, Chords]:
        return lines, intersect(lines, self.polytope.lower, self.polytope.upper, self._tiles)

    def lines(self, z: np.ndarray, inverse_scale: np.ndarray) -> Lines:
        """Through standard normal points z."""
        return self._along(unit_columns(z[: self.K]), z[self.K :], inverse_scale)

    def trace(self, z: np.ndarray, inverse_scale: np.ndarray) -> tuple[Lines, Chords]:
        """Those lines, and where they enter and leave the set."""
        return self._with_chords(self.lines(z, inverse_scale))

    def _sample(self, uniforms: np.ndarray) -> tuple[Lines, Chords]:
        law = self.polytope.law
        z = normal_in(self._tiles[0].left.dtype, uniforms[law.n_scales :])
        inverse_scale = law.inverse_scale(uniforms[0])
        if self._polar:
            return self._with_chords(
                self._along(sphere.half_sphere(z[: self.K - 1]), z[self.K - 1 :], inverse_scale)
            )
        return self.trace(z, inverse_scale)

    def __call__(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, chords = self._sample(uniforms)
        return masses(chords.entry, chords.exit, self.K, self.both)

    def with_derivative(self, uniforms: np.ndarray, wrt_rows: bool) -> tuple[float, Sensitivity]:
        """The sum of the masses inside, and its derivative."""
        lines, chords = self._sample(uniforms)
        inside, _ = masses(chords.entry, chords.exit, self.K, self.both)
        return float(inside.sum()), differentiate(lines, chords, self.K, self.both, 1.0, wrt_rows)

    @property
    def effective_dimension(self) -> int:
        return self.polytope.law.n_scales + self.polytope.effective_rank if self.both else self.dimension

    @cached_property
    def _of_parallel_lines(self) -> ParallelLines:
        return ParallelLines(self.polytope, np.abs(self._lead[:, 0]))

    def missed_mass(self, n: float) -> float:
        if self.both and self.K == 1 and not self.polytope.law.n_scales:
            return self._of_parallel_lines.missed_mass(n)
        # A face that the rays run parallel to is seen no sooner than by plain Monte Carlo.
        return self.polytope.total_risk

    def in_single_precision(self) -> "Hybrid":
        changed = copy.copy(self)
        changed._tiles = tiles.in_single_precision(self._lead), tiles.in_single_precision(self._rest)
        return changed


class MonteCarlo(Hybrid):
    """Is the sample inside? It is if it lies on the chord of the line through it."""

    def __init__(self, polytope: Polytope) -> None:
        super().__init__(polytope, 1, both=False)
        self.name = "mc"

    def __call__(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        law = self.polytope.law
        z = to_normal(uniforms[law.n_scales :])
        chords = self.trace(z, law.inverse_scale(uniforms[0]))[1]
        inside = ((chords.entry <= np.abs(z[0])) & (np.abs(z[0]) <= chords.exit)).astype(float)
        return inside, 1 - inside


def offers(situation: Situation) -> list[Offer]:
    def build(smaller_K: int, K: int) -> Hybrid | None:
        if situation.is_loosely_coupled:
            return None
        turned = situation.aligned
        worth_trying = smaller_K < turned.rank and smaller_K <= turned.effective_rank
        return Hybrid(turned, min(K, turned.rank), both=True) if worth_trying else None

    return [Offer(0, partial(build, *pair)) for pair in zip((0, *_SPHERES), _SPHERES, strict=False)]
