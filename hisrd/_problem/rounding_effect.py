"""How far the rounding of a printed covariance can move the probability, by Plackett's (1954) identity."""

import numpy as np

from .._standard_form.polytope import Polytope

# Pairs are summed for this many rows at once, which bounds the memory.
_ROWS_AT_ONCE = 256


def largest_effect(polytope: Polytope, widths: np.ndarray, exact_variances: bool) -> float:
    """How far the probability can move if the covariance of rows i and j moves by widths[i] · widths[j].

    By Plackett's identity (1954), the derivative by one correlation is at most the sum of that pair's
    densities at its four corners. Errors in the variances are allowed for to first order.
    """
    law, levels = polytope.law, np.array([polytope.lower, polytope.upper])
    levels, bounded = np.nan_to_num(levels, posinf=0.0, neginf=0.0), np.isfinite(levels)
    scaling = np.zeros(len(widths)) if exact_variances else widths**2 / 2
    total = float(np.sum(np.abs(levels) * law.density(levels) * scaling))
    sides = [side for side in (0, 1) if bounded[side].any()]
    for start in range(0, len(widths), _ROWS_AT_ONCE):
        these, earlier = slice(start, start + _ROWS_AT_ONCE), slice(start + _ROWS_AT_ONCE)
        correlation = polytope.rows[these] @ polytope.rows[earlier].T
        change = np.outer(widths[these], widths[earlier])
        change += np.abs(correlation) * (scaling[these, None] + scaling[earlier])
        low, high = (np.clip(correlation + sign * change, -1 + 1e-12, 1 - 1e-12) for sign in (-1, 1))
        middle = np.arcsin(np.clip(correlation, low, high))
        angle = np.tril(np.maximum(np.arcsin(high) - middle, middle - np.arcsin(low)), start - 1)
        for first, second in ((i, j) for i in sides for j in sides):
            a, b = levels[first, these, None], levels[second, earlier]
            worst = np.clip(a * b / np.maximum(np.maximum(a * a, b * b), 1e-300), low, high)
            radius = np.sqrt(b * b + (a - worst * b) ** 2 / (1 - worst**2))
            corners = bounded[first, these, None] & bounded[second, earlier]
            total += float(np.sum(angle * law.planar_tail(radius), where=corners)) / (2 * np.pi)
    return min(total, 1.0)
