"""The Jacobian of a constraint that came without one: from JAX if it can trace the function, and otherwise
from differences.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

OfDesign = Callable[[np.ndarray], Any]

# Central differences of this relative step have about ten digits, if the function bends on the scale of x.
_FIRST_STEP = 6e-6
# A variable near 0 counts as at least this share of the largest. If they share a unit, four digits are left.
_MIN_SHARE = 1e-6
# A function may bend on a far finer scale, so each further step is this many times shorter. With a whole
# number, rounded values would often agree by chance.
_SHORTENING = 10**1.5
# No step is below this share of its variable, which is a few hundred roundings.
_MIN_STEP = 1e-13
# There are at most this many further steps. The last of them is 1e-20 for a variable near 0.
_MAX_SHORTENINGS = 10
# A quotient is taken once the next one differs from it by less than this share.
_AGREEMENT = 1e-5


def values_of(function: OfDesign, x: np.ndarray) -> np.ndarray:
    """As a vector. The function gets a copy of x, which it may change."""
    return np.array(function(x.copy()), float).ravel()


def _quotient(function: OfDesign, x: np.ndarray, k: int, step: float, box: optimize.Bounds) -> np.ndarray:
    low, high = x.copy(), x.copy()
    low[k], high[k] = max(x[k] - step, box.lb[k]), min(x[k] + step, box.ub[k])
    return (values_of(function, high) - values_of(function, low)) / (high[k] - low[k] or 1.0)


@np.errstate(all="ignore")  # A step that is too long may overflow, or leave the function's domain.
def by_differences(function: OfDesign, x: np.ndarray, box: optimize.Bounds) -> np.ndarray:
    """Within the box. Of ever shorter steps, each entry takes the one that the next bears out best.

    With units below 1e-10, a function that is straight from afar can deceive this. The check of the
    derivatives then finds it.
    """
    sizes = np.maximum(np.abs(x), max(1.0, _MIN_SHARE * np.abs(x).max()))
    steps = _FIRST_STEP * np.minimum(sizes, box.ub - box.lb)
    longer = np.column_stack([_quotient(function, x, k, step, box) for k, step in enumerate(steps)])
    best, best_error = longer, np.full(longer.shape, np.inf)
    is_open = np.ones(longer.shape, bool)
    for _ in range(_MAX_SHORTENINGS):
        steps, shorter = steps / _SHORTENING, np.zeros(longer.shape)
        for k in np.flatnonzero(is_open.any(axis=0)).tolist():
            shorter[:, k] = _quotient(function, x, k, steps[k], box)
        error = np.abs(longer / shorter - 1)
        is_better = is_open & (error < best_error)
        best, best_error = np.where(is_better, longer, best), np.where(is_better, error, best_error)
        # Where a step changes nothing, a shorter one will not either.
        is_open &= (best_error > _AGREEMENT) & (shorter != 0)
        is_open &= steps > _SHORTENING * _MIN_STEP * np.abs(x)
        if not is_open.any():
            break
        longer = shorter
    return best


def _by_jax(function: OfDesign, start: np.ndarray) -> OfDesign | None:
    def traced(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = jnp.ravel(jnp.asarray(function(x), float))  # type: ignore[arg-type]
        return values, values

    expected = values_of(function, start)
    mode = jax.jacfwd if len(expected) > len(start) else jax.jacrev
    compiled = jax.jit(mode(traced, has_aux=True))
    try:
        values = compiled(start)[1]
    except Exception:  # Code that was not written for JAX can fail in any way.
        return None
    # It can also catch that failure itself, and return something else.
    is_same = values.shape == expected.shape and np.allclose(values, expected)
    return (lambda x: compiled(x)[0]) if is_same else None


def jacobian_of(function: OfDesign, start: np.ndarray, box: optimize.Bounds) -> OfDesign:
    """Use it under `jax.enable_x64`."""
    exact = _by_jax(function, start)

    def jacobian(x: np.ndarray) -> np.ndarray:
        # JAX has no derivative of a norm at 0, say, where differences do well enough.
        if exact and np.isfinite(matrix := np.asarray(exact(x))).all():
            return matrix
        return by_differences(function, x, box)

    return jacobian
