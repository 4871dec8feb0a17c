"""Weighted draws of the noise, many of them near the boundary of the event.

A quarter of the draws are plain. Each of the others is conditioned on one face coming close to its bound.
A face has a ladder of such conditions, from a few times its present risk upwards.
With the mass m_k of the k-th draw's condition, a draw has the weight

    N / (number of plain draws + Σ_k 1(it meets condition k) / m_k),

which is the balance heuristic of Veach and Guibas (1995). It is at most 4, and keeps every mean unbiased.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._fields.linear_operator import Operator
from ..._numerics.laws import Law
from ..._numerics.normal import to_normal
from ..._numerics.sequences import Seed, chunks, sequence
from .search import Search
from .turning import Turning

# This many coordinates get quasi-random points. Later ones would gain next to nothing.
_SOBOL_COORDINATES = 256
# A draw's first three coordinates choose its face, its value there and its rung. The next two choose the
# law's scale.
_CHOICES = 5
# Draws are made this many at a time, which bounds the memory.
_AT_ONCE = 256
# This share of the draws is plain, which bounds the weights.
_PLAIN_SHARE = 0.25
# A condition has this many times the mass of its face's failure, so that it covers both sides of the bound.
_WIDENING = 2.0
# Each rung of the ladder has this many times the mass of the one below, and half as many draws. Without the
# higher rungs, an optimiser could raise a face's risk beyond all of its draws, and see no cost.
_LADDER_STEP = 4.0
# Faces are chosen by this power of their risks, so that those which an optimiser may press on later are seen
# too.
_RISK_POWER = 0.25
# A face is taken to have at least this share of the risk that is allowed, or its draws would count for
# nothing.
_MIN_RISK_SHARE = 1e-3


class Linear(NamedTuple):
    """The event at one design: −slack[0] ≤ factor · x ≤ slack[1], for a spherical x."""

    slack: np.ndarray  # (2, rows); infinite where there is no bound
    factor: np.ndarray | Operator
    sd: np.ndarray  # Estimates will do.
    law: Law

    @np.errstate(divide="ignore", invalid="ignore")
    def log_probability_if_independent(self) -> float:
        return float(np.nansum(self.law.log_tail(-self.slack / self.sd)))


@dataclass(frozen=True)
class Noise:
    values: np.ndarray  # (rows, N), in single precision and in units of `unit`
    unit: np.ndarray  # (rows,)
    weights: np.ndarray  # of mean 1
    points: np.ndarray | None  # (rank, N): the x, if they were kept
    turning: Turning | None = None  # if they were kept, and are not all plain

    @cached_property
    def reach(self) -> np.ndarray:
        """The largest size of each row's values."""
        return np.maximum(self.values.max(axis=1), -self.values.min(axis=1))

    def under(self, factor: np.ndarray) -> "Noise":
        """The same points under another factor."""
        assert self.points is not None
        return replace(self, values=(factor / self.unit[:, None]).astype(np.float32) @ self.points)


def _conditions(
    event: Linear, shares: np.ndarray, outside: float, uniforms: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A side, a row and a mass for each draw. Half the faces follow the shares, and half their risks."""
    random = (event.sd > 0) & np.isfinite(event.slack)
    risks = np.where(random, event.law.tail(event.slack / np.where(random, event.sd, 1.0)), 0.0)
    risks = np.minimum(risks, outside) + random * np.finfo(float).tiny
    chances = risks**_RISK_POWER / np.sum(risks**_RISK_POWER) + shares * random
    faces = np.searchsorted(np.cumsum(chances) / chances.sum(), uniforms[0])
    side, row = np.divmod(np.minimum(faces, np.flatnonzero(random)[-1]), len(event.sd))
    rung = np.floor(-np.log2(uniforms[2]))
    covered = np.maximum(risks[side, row], _MIN_RISK_SHARE * outside) * _LADDER_STEP**rung
    return side, row, np.minimum(_WIDENING * covered, 1.0)


def draw_noise(
    event: Linear,
    N: int,
    shares: np.ndarray | None,
    outside: float,
    keep_points: bool,
    seed: Seed,
    search: Search,
) -> Noise:
    """`shares` (2, rows) says which faces matter, and `outside` is the risk that is allowed. Without shares,
    all draws are plain.
    """
    law, (size, rank), rng = event.law, event.factor.shape, np.random.default_rng(seed)
    if not np.isfinite(event.slack[:, event.sd > 0]).any():
        shares = None
    pairs = N // 2 if shares is None else int(_PLAIN_SHARE * N / 2)
    unit = np.where(event.sd > 0, event.sd, 1.0)
    values, points = np.empty((size, N), np.float32), np.empty((rank * keep_points, N), np.float32)
    quasi_random = sequence("sobol", _CHOICES + min(rank, _SOBOL_COORDINATES), seed)

    def normals(uniforms: np.ndarray) -> np.ndarray:
        known = to_normal(uniforms[_CHOICES:])
        return np.vstack([known, rng.standard_normal((rank - len(known), uniforms.shape[1]))])

    def store(x: np.ndarray, at: slice) -> None:
        search.checkpoint("drawing the noise")
        values[:, at], points[:, at] = (event.factor @ x) / unit[:, None], x[: len(points)]

    for start, count in chunks(0, N - pairs if shares is None else pairs, _AT_ONCE):
        uniforms = quasi_random(start, count)
        store(normals(uniforms) / law.inverse_scale(uniforms[0]), slice(pairs + start, pairs + start + count))
    values[:, :pairs], points[:, :pairs] = -values[:, pairs : 2 * pairs], -points[:, pairs : 2 * pairs]
    if shares is None:
        return Noise(values, unit, np.ones(N), points if keep_points else None)

    uniforms = quasi_random(pairs, N - 2 * pairs)
    uniforms = uniforms[:, np.argsort(uniforms[0])]  # Draws of one face then share its row.
    side, row, mass = _conditions(event, shares, outside, uniforms)
    sign, threshold = 2.0 * side - 1, law.inverse_tail(mass)
    for start, count in chunks(0, len(row), _AT_ONCE):
        some = slice(start, start + count)
        distinct, of_draw = np.unique(row[some], return_inverse=True)
        normal = event.factor[distinct][of_draw].T
        length = np.linalg.norm(normal, axis=0)
        value = law.inverse_tail(uniforms[1, some] * mass[some])
        x = normals(uniforms[:, some]) / law.inverse_scale_given(value, uniforms[3:_CHOICES, some])
        x += normal / length * (sign[some] * value - np.einsum("kn,kn->n", normal, x) / length)
        threshold[some] *= length / unit[row[some]]
        store(x, slice(2 * pairs + start, 2 * pairs + start + count))
    density = np.full(N, 2.0 * pairs)
    # The first draw with a condition stands for all that share it.
    _, firsts, repeats = np.unique([side, row, mass], axis=1, return_index=True, return_counts=True)
    for first, n_draws in zip(firsts, repeats, strict=True):
        density += n_draws / mass[first] * (sign[first] * values[row[first]] >= threshold[first])
    # Rounding must not take a draw out of its own condition.
    density[2 * pairs :] = np.maximum(density[2 * pairs :], 1 / mass)
    weights = 1 / density / np.mean(1 / density)
    if not keep_points:
        return Noise(values, unit, weights, None)
    distance = float(law.inverse_tail(np.array([outside]))[0])
    return Noise(values, unit, weights, points, Turning.away_from(np.asarray(event.factor), distance))
