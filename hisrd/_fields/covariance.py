"""From a covariance to a factor, with rounding repaired and real indefiniteness refused.

All rank decisions are made on correlations, so a variable is never dropped for being small.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .._errors import InputError
from .rounding import could_be_rounded, visible_decimals

# This share of a variable's variance may be left out. It is a few hundred roundings.
RANK_TOLERANCE = 1e-13
# From this many rows, pivots take seconds, and are avoided if possible.
_MANY_ROWS = 3000
# This many rows are tried first. A smooth field already fails there.
_TRIAL_ROWS = 128
# Without pivots, each variable must keep this share of its variance, which leaves ten digits.
_CLEAR_PIVOT = 1e-6
# Smaller entries of a factor are set to zero, before their products become denormal numbers.
_INSIGNIFICANT = 1e-20
# A number that was saved with six digits has at most this relative error.
_SIX_DIGITS = 5e-6
# Past this many rows, Lanczos's method finds one eigenvalue sooner.
_MAX_DENSE_SPECTRUM = 1500
# Conditioning can leave errors of these sizes, relative to the largest entry. The second is for ill-
# conditioned data.
_CANCELLATION = (1e-12, 1e-8)
# An absolute error allows something new once it is this share of the smallest variance's own allowance.
_NOTABLE_NOISE = 0.1
# If the variances differ by a larger factor, the rounding of the large ones hides a small negative
# eigenvalue.
_COMPARABLE_VARIANCES = 1e8
# A matrix that was computed in single precision can be off by this share of its largest entry, some 16
# roundings.
_SINGLE_ERROR = 2e-6
# This many rows can be looked at whole in no time. Larger matrices are sampled or probed.
_FEW_ROWS = 64
# Correlations that differ from their mirror images by less count as symmetric, without a note.
_ASYMMETRY = 1e-12
# A factor of lower rank must give back each correlation to about this.
_REPRODUCED = 1e-9


class Factorization(NamedTuple):
    factor: np.ndarray  # (d, rank), of full column rank
    notes: tuple[str, ...] = ()
    # Set if entries had to be read as having an absolute error: its size, and why they had to.
    noise: float = 0.0
    failure: str = ""
    # Set if it was printed with few decimals: how far a correlation can lie from the unrounded one.
    rounding: float = 0.0


class _NotCovariance(Exception):
    pass


def factorize(cov: np.ndarray, entry_error: float = 0.0) -> Factorization:
    """First allow each entry a relative error; if that fails, the least absolute one that will do.

    `entry_error` is an absolute error that the caller knows the entries can have.
    """
    try:
        return _factorize(cov, 0.0)
    except _NotCovariance as first:
        failure = str(first)
    for noise in sorted([*_absolute_errors(cov), entry_error / 8, entry_error]):
        allows_more = noise / _SIX_DIGITS > _NOTABLE_NOISE * cov.diagonal().min()
        if noise and allows_more:
            with suppress(_NotCovariance):
                return _factorize(cov, noise)._replace(noise=noise, failure=failure)
    if (decimals := visible_decimals(cov)) and (repaired := _from_decimals(cov, decimals)):
        return repaired
    if failure.startswith("not positive"):
        failure += _most_negative_eigenvalue(cov)
    raise InputError("cov", failure)


def _most_negative_eigenvalue(cov: np.ndarray) -> str:
    def smallest(matrix: np.ndarray) -> float:
        if len(matrix) <= _MAX_DENSE_SPECTRUM:
            return float(linalg.eigvalsh(matrix, subset_by_index=(0, 0))[0])
        from scipy.sparse.linalg import eigsh

        return float(eigsh(matrix, 1, which="SA", tol=1e-3, v0=_probes(len(matrix))[:, 0])[0][0])

    variance = cov.diagonal()
    if variance.min() <= 0 or variance.max() < _COMPARABLE_VARIANCES * variance.min():
        return f"; its most negative eigenvalue is {smallest(cov):.3g}"
    scale = np.sqrt(variance)  # The large variances' rounding would hide it.
    return (
        f"; the most negative eigenvalue of its correlations is {smallest(cov / scale / scale[:, None]):.3g}"
    )


def _from_decimals(cov: np.ndarray, decimals: int) -> Factorization | None:
    """None if rounding to these decimals cannot have made this matrix from a covariance."""
    half_unit, scale = 0.5 * 10.0**-decimals, np.sqrt(cov.diagonal())
    if np.abs(cov - cov.T).max() > 2.01 * half_unit:
        return None
    products = np.outer(scale, scale)
    scaled, errors = (cov + cov.T) / 2 / products, half_unit / products
    if (scale == 1).all():
        np.fill_diagonal(errors, 0.0)
    if not could_be_rounded(scaled, errors):
        return None
    # The noise is large here, so only the eigenvalues that it surely explains are dropped.
    factor, smallest = _above_the_noise(scaled, margin=1.0)
    moved = float(np.abs(factor @ factor.T - scaled).max())
    note = (
        f"cov: read as rounded to {decimals} decimals, and repaired: its most negative eigenvalue was "
        f"{smallest:.2g}, and no correlation moved by more than {moved:.2g}"
    )
    return Factorization(factor * scale[:, None], (note,), rounding=moved + float(errors.max()))


def _absolute_errors(cov: np.ndarray) -> list[float]:
    """What cancellation, single precision or a fixed number of decimals (six or more) can leave."""
    largest = float(np.abs(cov.diagonal()).max())
    errors = [share * largest for share in _CANCELLATION]
    sample = cov[:: 1 + len(cov) // _FEW_ROWS]
    if np.abs(sample).max() < 1e30 and (sample.astype(np.float32) == sample).all():
        errors.append(_SINGLE_ERROR * largest)
    for decimals in range(6, 16):
        if 1e2 < largest * 10.0**decimals < 1e13 and (np.round(sample, decimals) == sample).all():
            errors.append(0.5 * 10.0**-decimals)
            break
    return errors


def _largest_entry(matrix: np.ndarray) -> tuple[int, int]:
    return divmod(int(np.abs(matrix).argmax()), len(matrix))


def _factorize(cov: np.ndarray, noise: float) -> Factorization:
    d, variance = len(cov), cov.diagonal()
    if variance.min() < -noise:
        i = int(variance.argmin())
        raise _NotCovariance(f"not positive semidefinite: row {i + 1} has the variance {variance[i]:.6g}")
    scale = np.sqrt(np.maximum(variance, 0) + noise / _SIX_DIGITS)
    if not scale.all():
        for i in np.flatnonzero(scale == 0).tolist():
            if cov[i].any() or cov[:, i].any():
                raise _NotCovariance(f"not positive semidefinite: row {i + 1} has covariances, no variance")
        scale[scale == 0] = 1.0
    scaled = cov / scale
    scaled /= scale[:, None]
    notes = _symmetrize(scaled, cov)

    if d >= _MANY_ROWS and (triangle := plain_cholesky(scaled)) is not None:
        triangle *= scale[:, None]
        return Factorization(triangle, notes)
    packed, pivots, rank, _ = lapack.dpstrf(scaled.T, tol=RANK_TOLERANCE, lower=1)
    factor = np.empty((d, rank))
    factor[pivots - 1] = np.tril(packed[:, :rank])
    del packed
    if rank < d and not _reproduces(factor, scaled):
        factor, smallest = _without_noise(scaled)
        notes += (f"cov: removed rounding-level negative eigenvalues (down to {smallest:.1e}, scaled)",)
    factor *= scale[:, None]
    return Factorization(factor, notes)


def plain_cholesky(scaled: np.ndarray) -> np.ndarray | None:
    """Without pivots it is several times as fast, but its columns suit quasi-random points less.

    None unless the matrix is well clear of singular.
    """
    for part in (scaled[:_TRIAL_ROWS, :_TRIAL_ROWS], scaled):
        # Far apart, the correlations of a chain would be denormal numbers, which are slow.
        upper, failed = lapack.dpotrf((part + _INSIGNIFICANT**1.5).T, lower=0, overwrite_a=1)
        if failed or upper.diagonal().min() ** 2 < _CLEAR_PIVOT:
            return None
    for strip in np.array_split(upper.T, len(upper) // _TRIAL_ROWS):
        strip[np.abs(strip) < _INSIGNIFICANT] = 0.0
    return upper.T


def _symmetrize(scaled: np.ndarray, cov: np.ndarray) -> tuple[str, ...]:
    if _nearly_symmetric(scaled):
        return ()
    asymmetry = np.abs(scaled - scaled.T)
    i, j = _largest_entry(asymmetry)
    if asymmetry[i, j] > 4 * _SIX_DIGITS:
        raise _NotCovariance(
            f"not symmetric: row {i + 1}, column {j + 1} is {cov[i, j]:.6g}, "
            f"but row {j + 1}, column {i + 1} is {cov[j, i]:.6g}"
        )
    scaled[:] = 0.5 * (scaled + scaled.T)
    return (f"cov: averaged out rounding-level asymmetry (up to {asymmetry[i, j]:.1e}, scaled)",)


def _probes(d: int) -> np.ndarray:
    """Random vectors that expose any entry of a matrix for the cost of a thin product."""
    return np.random.default_rng(0).standard_normal((d, 3))


def _nearly_symmetric(scaled: np.ndarray) -> bool:
    if len(scaled) < _FEW_ROWS:
        return bool(np.abs(scaled - scaled.T).max() < _ASYMMETRY)
    x = _probes(len(scaled))
    return bool(np.abs(scaled @ x - scaled.T @ x).max() < _ASYMMETRY * np.sqrt(len(x)))


def _reproduces(factor: np.ndarray, scaled: np.ndarray) -> bool:
    x = _probes(len(scaled))
    return bool(np.abs(scaled @ x - factor @ (factor.T @ x)).max() < _REPRODUCED * np.sqrt(len(x)))


def _without_noise(scaled: np.ndarray) -> tuple[np.ndarray, float]:
    """A factor from the eigenvalues that stand clear of the rounding noise."""
    d = len(scaled)
    i, j = _largest_entry(scaled)
    if abs(scaled[i, j]) > 1 + 4 * _SIX_DIGITS:
        raise _NotCovariance(
            f"not positive semidefinite: row {i + 1}, column {j + 1} is a correlation of {scaled[i, j]:.6g}"
        )
    # Independent errors δ move eigenvalues by about δ√d; on a regular grid they repeat and add up.
    shifted = scaled.copy()
    shifted.flat[:: d + 1] += _SIX_DIGITS * (2 * np.sqrt(d) + d / 20)
    failed_at = lapack.dpotrf(shifted.T, lower=1, overwrite_a=1)[1]
    del shifted
    if failed_at:
        raise _NotCovariance(
            f"not positive semidefinite up to row {failed_at}, by more than rounding explains"
        )
    return _above_the_noise(scaled, margin=2.0)


def _above_the_noise(scaled: np.ndarray, margin: float) -> tuple[np.ndarray, float]:
    """A factor with the same variances, and the smallest eigenvalue, whose size is that of the noise."""
    d = len(scaled)
    values, vectors = linalg.eigh(scaled, check_finite=False)
    # Noise is as often positive as negative. Left in, it would act as a nugget and bias the maximum.
    keep = values > max(-margin * values[0], RANK_TOLERANCE)
    factor = vectors[:, keep] * np.sqrt(values[keep])
    have, want = np.einsum("ij,ij->i", factor, factor), scaled.diagonal()
    factor *= np.sqrt(np.divide(want, have, out=np.zeros(d), where=(have > 0) & (want > 0)))[:, None]
    return factor, float(values[0])


def covariance_gradient(factor: np.ndarray, grad_factor: np.ndarray) -> np.ndarray:
    """The derivative by cov = L Lᵀ of a function that depends on L through cov alone.

    It uses dL = (I − L L⁺/2) d cov L⁺ᵀ, which solves dL Lᵀ + L dLᵀ = d cov for every change that keeps
    the rank. No eigenvector is differentiated, so repeated and zero eigenvalues do no harm.
    """
    scale = np.sqrt(np.einsum("ij,ij->i", factor, factor))
    scale[scale == 0] = 1.0
    if not factor.size:
        return np.zeros((len(factor), len(factor)))
    basis, triangle = linalg.qr(factor / scale[:, None], mode="economic", check_finite=False)
    left = linalg.solve_triangular(
        triangle, (grad_factor * scale[:, None]).T, trans="T", check_finite=False
    ).T
    left -= 0.5 * basis @ (basis.T @ left)
    left, basis = 0.5 * left / scale[:, None], basis / scale[:, None]
    # This is far quicker than adding a transpose.
    return np.hstack([left, basis]) @ np.hstack([basis, left]).T
