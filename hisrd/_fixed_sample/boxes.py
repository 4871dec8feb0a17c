"""A batch of boxes, each with its own covariance or factor, solved with no Python for any one of them."""

from typing import NamedTuple

import numpy as np

from .._numerics.laws import Law
from .choice import MAX_GUIDED_RANK, SMALL, is_worth_particles
from .guided_lines import guided_logs
from .one_or_two_rows import exact_logs
from .plain_lines import Plan
from .tilted import ASYMMETRY, tilted_logs

# From this many samples times rows, tilting takes about 0.4 ms. A problem that it leaves can then go to the
# general code, whose overhead of about 2 ms is a small multiple of that.
_WORTH_PYTHON = 2**14
# An eigenvalue of the correlations below this share of the largest is rounding, as for any covariance.
_RANK_TOLERANCE = 1e-13


class Boxes(NamedTuple):
    """The leading axis of each array runs over the problems. There is a `cov` or a `factor`."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cov: np.ndarray | None = None
    factor: np.ndarray | None = None


class Solved(NamedTuple):
    value: np.ndarray  # the logarithm; NaN for a problem that is not one, or is not `done`
    effective: np.ndarray  # samples
    done: np.ndarray
    gradients: dict[str, np.ndarray]


def _symmetric_roots(correlations: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The roots of the eigenvalues, the eigenvectors, and which are covariances to within rounding."""
    mirrored = correlations.swapaxes(1, 2)
    values, vectors = np.linalg.eigh((correlations + mirrored) / 2)
    flaws = np.maximum(-values[:, 0], np.abs(correlations - mirrored).max(axis=(1, 2)))
    roots = np.sqrt(np.where(values > _RANK_TOLERANCE * values[:, -1:], values, 0.0))
    return roots, vectors, flaws <= ASYMMETRY * values[:, -1]


def _with_lines(boxes: Boxes, sd: np.ndarray, law: Law, plan: Plan) -> Solved:
    """Any that have finite entries, singular ones among them. `sd` holds their deviations."""
    lower = boxes.lower - boxes.mean
    upper = boxes.upper - boxes.mean
    scale = np.where(sd > 0, sd, 1.0)
    possible = np.where(sd > 0, lower < upper, (lower <= 0) & (upper >= 0)).all(axis=1)
    random = (sd > 0) & possible[:, None]
    lower, upper = np.where(random, lower / scale, -np.inf), np.where(random, upper / scale, np.inf)
    if boxes.cov is None:
        assert boxes.factor is not None
        rows, valid = boxes.factor / scale[:, :, None], np.ones(len(sd), bool)
    else:
        # The symmetric root moves continuously with the covariance, whatever its rank.
        roots, vectors, valid = _symmetric_roots(boxes.cov / scale[:, :, None] / scale[:, None])
        rows = vectors * roots[:, None] @ vectors.swapaxes(1, 2)
    found = guided_logs(rows, lower, upper, law, plan)
    gradients = {"lower": found.grad_lower / scale, "upper": found.grad_upper / scale}
    # The rows were normalised, so scaling one together with its bounds must change nothing.
    grad_scale = np.zeros(sd.shape)
    for bound, grad_bound in ((lower, found.grad_lower), (upper, found.grad_upper)):
        grad_scale += grad_bound * np.where(np.isfinite(bound), bound, 0.0)
    if boxes.cov is None:
        grad_scale += np.sum(found.grad_matrix * rows, axis=2)
        gradients["factor"] = (found.grad_matrix - grad_scale[:, :, None] * rows) / scale[:, :, None]
    else:
        turned = vectors.swapaxes(1, 2) @ found.grad_matrix @ vectors
        sums = roots[:, None] + roots[:, :, None]
        turned = (turned + turned.swapaxes(1, 2)) / 2 / np.where(sums > 0, sums, np.inf)
        grad_correlations = vectors @ turned @ vectors.swapaxes(1, 2)
        grad_scale += 2 * np.sum(grad_correlations * (rows @ rows), axis=2)
        np.einsum("nii->ni", grad_correlations)[:] -= grad_scale / 2
        gradients["cov"] = grad_correlations / scale[:, :, None] / scale[:, None]
    value = np.where(valid, np.where(possible, found.value, -np.inf), np.nan)
    return Solved(value, np.where(possible, found.effective, np.inf), valid, gradients)


def _can_be_bettered(found: Solved, some: np.ndarray, law: Law, plan: Plan) -> np.ndarray:
    """By the general code, in a time that the sizes allow: a likely event by hiSRD, and a hard one by
    particles."""
    d = found.gradients["lower"].shape[1]
    likely, hard = found.value[some] >= np.log(SMALL), found.effective[some] < plan.enough_effective
    return (likely & (plan.N * d >= _WORTH_PYTHON)) | (hard & is_worth_particles(d, d, law, plan))


def solve_boxes(boxes: Boxes, law: Law, plan: Plan, differentiate: bool) -> Solved:
    """By a closed form or by tilting; and by guided lines where that fails."""
    with np.errstate(all="ignore"):  # What is not finite is picked out below.
        factor, d = boxes.factor, boxes.mean.shape[1]
        cov = boxes.cov if factor is None else factor @ factor.swapaxes(1, 2)
        assert cov is not None
        lower, upper = boxes.lower - boxes.mean, boxes.upper - boxes.mean
        if d <= 2 and not law.n_scales:
            logs = exact_logs(cov, lower, upper, differentiate)
        else:
            logs = tilted_logs(cov, lower, upper, law, plan, differentiate)
        gradients = {"lower": logs.grad_lower, "upper": logs.grad_upper}
        if differentiate and factor is None:
            gradients["cov"] = logs.grad_matrix
        elif differentiate:
            gradients["factor"] = 2 * logs.grad_matrix @ factor
        sd = np.sqrt(np.einsum("nii->ni", cov))
        finite = np.isfinite(cov).all(axis=(1, 2)) & np.isfinite(sd + boxes.mean).all(axis=1)
        finite &= ~(np.isnan(boxes.lower) | np.isnan(boxes.upper)).any(axis=1)
        done = finite & (logs.effective >= plan.enough_effective)
        found = Solved(np.where(done, logs.value, np.nan), logs.effective, done | ~finite, gradients)
        left = np.flatnonzero(~found.done)
        if len(left) and d <= MAX_GUIDED_RANK:
            lines = _with_lines(
                Boxes._make(None if of is None else of[left] for of in boxes), sd[left], law, plan
            )
            # A poor estimate is usually too small, so the larger value breaks a tie.
            wins_tie = (lines.effective == logs.effective[left]) & (lines.value >= logs.value[left])
            better = ~lines.done | (lines.effective > logs.effective[left]) | wins_tie
            found.value[left] = np.where(better, lines.value, logs.value[left])
            found.effective[left] = np.maximum(lines.effective, logs.effective[left])
            found.done[left] = ~lines.done | ~_can_be_bettered(found, left, law, plan)
            for name, gradient in gradients.items():
                gradient[left[better]] = lines.gradients[name][better]
        gradients["mean"] = -gradients["lower"] - gradients["upper"]
    return found
