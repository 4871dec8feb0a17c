"""The excursion function of a field with one bound at each point (Bolin and Lindgren, 2015)."""

from typing import NamedTuple

import numpy as np

from .._engine.goal import Goal
from .._inputs.arrays import MAX_COVARIANCE_DIMENSION
from .._numerics.laws import plain_draws
from .._numerics.threads import serial_blas
from .._standard_form.box import Box, LargeField
from .._standard_form.polytope import Field, Polytope
from .._standard_form.rotation import narrowed
from .running_probability import Nested, nested_probabilities

# Points that are all but sure to hold, or to fail, are left out at this share of the tolerance. It costs 4 %
# more samples.
_BIAS_SHARE = 0.02
# Up to this many undecided points of a large field become a matrix, whose factor takes about a second.
_DENSE_POINTS = 3000
# Unless this many failures are expected among those, the function cannot be near zero after them.
_MANY_FAILURES = 20
# This many plain draws of a dense field show where the function has fallen to about 2 %.
_TRIAL_DRAWS = 64
# Where this many times as many failures are expected it is all but zero: 2 % cubed, if they come in clusters.
_FURTHER = 3
# From this many coordinates for each row, the factor is made triangular. The figure is a round one.
_WIDE = 1.5


class ExcursionFunction(NamedTuple):
    function: np.ndarray
    stderr: np.ndarray
    marginal: np.ndarray
    n: int
    failure: str


def _in_order(event: Field | LargeField, at: np.ndarray, distance: np.ndarray) -> Polytope | Box:
    """These points, with their bounds as upper ones. All are on the same side, and the law is symmetric."""
    open_below = np.full(len(at), -np.inf)
    if isinstance(event, Field):
        rows = event.factor[at]
        rows /= event.sd[at, None]
        polytope = Polytope(rows, open_below, distance, event.law, at)
        return narrowed(polytope) if polytope.rank > _WIDE * len(at) else polytope
    box = Box(event.correlation, open_below, distance, at)
    return box.polytope() if len(at) <= _DENSE_POINTS or box.prefers_matrix else box


def _enough_points(event: Field | LargeField, at: np.ndarray, distance: np.ndarray) -> int:
    """A guess at how many of the first points take the function to zero."""
    failures = np.cumsum(event.law.tail(distance))
    if isinstance(event, LargeField):
        return _DENSE_POINTS if failures[:_DENSE_POINTS][-1] >= _MANY_FAILURES else len(at)
    values = plain_draws(event.law, event.factor, np.random.default_rng(0), _TRIAL_DRAWS)[at]
    holds = values <= (event.sd[at] * distance)[:, None]
    longest = np.logical_and.accumulate(holds).sum(axis=0).max()
    return int(np.searchsorted(failures, _FURTHER * failures[: longest + 1][-1])) + 1


def _continued(first: Nested, size: int) -> Nested:
    """For `size` points, of which the later ones are only known to lie between 0 and the last value."""
    rest, middle = size - len(first.values), first.values[-1] / 2
    values = np.append(first.values, np.full(rest, middle))
    errors = np.append(first.errors, np.full(rest, middle + first.errors[-1]))
    return Nested(values, errors, first.n)


def _of_undecided(
    event: Field | LargeField, at: np.ndarray, distance: np.ndarray, tol: float, goal: Goal, seed: int
) -> Nested:
    """The first points are tried alone, since the function is often zero long before the last."""

    def from_first(count: int) -> Nested:
        rows = _in_order(event, at[:count], distance[:count])
        return _continued(nested_probabilities(rows, tol, goal, seed), len(at))

    if (count := _enough_points(event, at, distance)) < len(at):
        found = from_first(count)
        if found.errors[-1] <= tol:
            return found
    if isinstance(event, Field):
        return from_first(len(at))
    # A field that cannot be drawn gives as many points as a matrix can hold.
    count = min(len(at), MAX_COVARIANCE_DIMENSION)
    return from_first(count if event.correlation.prefers_matrix(count) else len(at))


def excursion_function(event: Field | LargeField, goal: Goal, seed: int) -> ExcursionFunction:
    assert goal.tol is not None
    margin = np.minimum(event.upper - event.mean, event.mean - event.lower)
    with np.errstate(divide="ignore", invalid="ignore"):  # A constant on the level does not exceed it.
        distance = np.where(event.sd > 0, margin / event.sd, np.where(margin > 0, np.inf, -np.inf))
    order = np.argsort(-distance.round(10), kind="stable")  # Ties go by position, and not by rounding.
    risks, marginal = event.law.tail(distance[order]), event.law.tail(-distance)

    # Between its bounds by Bonferroni and by the point alone, which all but meet at both ends.
    allowed, total_risks = _BIAS_SHARE * goal.tol, np.cumsum(risks)
    function, stderr = np.maximum(1 - total_risks, 0.0), total_risks - risks
    unsure = np.flatnonzero((total_risks > allowed) & (marginal[order] > allowed))
    lost, n = marginal[order] <= allowed, 0
    if len(unsure):
        at = order[unsure]
        dropped = float(risks[: unsure[0]].sum())
        with serial_blas():
            values, errors, n = _of_undecided(event, at, distance[at], goal.tol - dropped, goal, seed)
        function[unsure], stderr[unsure] = values, errors + dropped
    function[lost], stderr[lost] = 0.0, marginal[order][lost]
    function = np.minimum.accumulate(np.minimum(function, marginal[order]))

    failure = ""
    if stderr.max() > goal.tol:
        failure = f"the largest standard error {stderr.max():.2g} is above the target {goal.tol:.2g}; "
        failure += "raise `max_samples` or `max_time`, or ask for less"
    back = np.argsort(order)
    return ExcursionFunction(function[back], stderr[back], marginal, n, failure)
