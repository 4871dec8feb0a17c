"""A field given by a sparse precision Q = L Lᵀ, which SciPy's SuperLU factors.

A draw is L⁻ᵀ z, a column of the covariance takes two triangular solves, and the variances come from the
factor alone (Rue and Held, 2005).
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, spilu, splu

from .._errors import InputError
from .._inputs.arrays import check_points, matrix
from .._numerics import cost_model
from .._numerics.sequences import chunks
from .._numerics.threads import in_parallel, serial_blas
from . import supernodes
from .correlation import Implicit, Variogram, variogram_from_rows

# At this many entries, SuperLU takes some 4 GB and a few minutes.
MAX_FACTOR_ENTRIES = 80_000_000
# Saving with six digits can leave this much asymmetry, relative to the diagonal.
_ASYMMETRY = 2e-5
# Past this condition number, with a unit diagonal, the variances have three digits or fewer.
_MAX_CONDITION = 1e13
# Past this one they have six or fewer, which gets a note.
_NOTABLE_CONDITION = 1e10
# Points are alike if their variances given all others differ by less than about this share.
_STRATUM = 0.1
# A row is dense if it has this many times the root of the size in entries (Amestoy, Davis and Duff, 2004).
_DENSE_ROW = 10
# One solve takes this many vectors, which fills the vectorised loops.
_AT_ONCE = 32
# Less asymmetry than this is averaged out without a note.
_NOTABLE_ASYMMETRY = 1e-12
# A pivot this close to zero points to a singular matrix, and not to an indefinite one.
_ZERO_PIVOT = 1e-8
# So many steps find the order of magnitude of a large condition number.
_INVERSE_ITERATIONS = 3
_WITHOUT_PIVOTS: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
_INTRINSIC = "an intrinsic model has no proper law, so fix one point or add to the diagonal"


def _refuse(cause: str) -> InputError:
    return InputError("precision", cause)


def as_sparse(precision: Any) -> sparse.csr_array:
    if not sparse.issparse(precision):
        precision = matrix("precision", precision)
    if precision.ndim != 2 or precision.shape[0] != precision.shape[1] or not precision.shape[0]:
        raise _refuse(f"must be square, but has shape {precision.shape}")
    check_points("precision", precision.shape[0])
    if precision.dtype.kind == "c":
        raise _refuse("is not an array of real numbers (it is complex)")
    given = sparse.coo_array(precision, dtype=np.float64)
    for at in np.flatnonzero(~np.isfinite(given.data))[:1]:
        kind = "NaN" if np.isnan(given.data[at]) else "infinite"
        raise _refuse(f"row {given.row[at] + 1}, column {given.col[at] + 1} is {kind}")
    return given.tocsr()


def _scaled(given: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray, tuple[str, ...]]:
    """The symmetric matrix with a unit diagonal, the scales that gave it that, and any note."""
    diagonal = given.diagonal()
    if diagonal.min() <= 0:
        at = int(diagonal.argmin())
        raise _refuse(f"not positive definite: row {at + 1} has {diagonal[at]:.6g} on the diagonal")
    scale = 1 / np.sqrt(diagonal)
    scaled = sparse.diags_array(scale) @ given @ sparse.diags_array(scale)
    asymmetry = abs(scaled - scaled.T).tocoo()
    worst = float(asymmetry.data.max(initial=0.0))
    if worst > _ASYMMETRY:
        if not (sparse.triu(given, 1).count_nonzero() and sparse.tril(given, -1).count_nonzero()):
            raise _refuse("not symmetric: one triangle is empty. Give both, or declare the file symmetric")
        i, j = (int(axis[asymmetry.data.argmax()]) for axis in asymmetry.coords)
        raise _refuse(
            f"not symmetric: row {i + 1}, column {j + 1} is {given[i, j]:.6g}, "
            f"but row {j + 1}, column {i + 1} is {given[j, i]:.6g}"
        )
    note = f"precision: averaged out rounding-level asymmetry (up to {worst:.1e}, scaled)"
    return sparse.csr_array((scaled + scaled.T) / 2), scale, (note,) * (worst > _NOTABLE_ASYMMETRY)


def _sparing_order(scaled: sparse.csr_array) -> np.ndarray:
    """SuperLU's minimum degree order. An incomplete factor gives it before the full one is paid for.

    Its time grows with the square of a row's length, so dense rows are set aside and come last.
    """
    is_dense = np.diff(scaled.indptr) > _DENSE_ROW * np.sqrt(scaled.shape[0])
    others = np.flatnonzero(~is_dense)
    if len(others):
        sizes = abs(scaled[others][:, others] if is_dense.any() else scaled)
        dominant = sizes + sparse.diags_array(sizes.sum(axis=1))
        found = spilu(dominant.tocsc(), 1.0, 1, permc_spec="MMD_AT_PLUS_A", **_WITHOUT_PIVOTS)
        others = others[np.argsort(found.perm_c)]
    return np.concatenate([others, np.flatnonzero(is_dense)])


def _pattern(ordered: sparse.csr_array) -> supernodes.Pattern:
    d = ordered.shape[0]
    pointers, indices = ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64)
    parent, counts = np.full(d, -1), np.zeros(d, np.int64)
    if not supernodes.column_counts(pointers, indices, MAX_FACTOR_ENTRIES, parent, counts):
        raise _refuse(f"its Cholesky factor would be past the limit of {MAX_FACTOR_ENTRIES:,} entries")
    return supernodes.supernodes(pointers, indices, parent, counts)


def _cholesky(ordered: sparse.csr_array, order: np.ndarray) -> tuple[sparse.csc_array, float]:
    """The lower factor, and the log determinant."""
    try:
        found = splu(ordered.tocsc(), permc_spec="NATURAL", **_WITHOUT_PIVOTS)
    except RuntimeError:
        raise _refuse(f"not positive definite: it is singular; {_INTRINSIC}") from None
    pivots, in_place = found.U.diagonal(), np.arange(len(order))
    for at in np.flatnonzero((pivots <= 0) | (found.perm_r != in_place) | (found.perm_c != in_place))[:1]:
        if abs(pivots[at]) < _ZERO_PIVOT:
            raise _refuse(f"not positive definite: it is singular; {_INTRINSIC}")
        raise _refuse(f"not positive definite: its factorisation fails at row {order[at] + 1}")
    root = sparse.csc_array(found.L)
    root.data *= np.repeat(np.sqrt(pivots), np.diff(root.indptr))
    return root, float(np.log(pivots).sum())


def _from_roots(parent: np.ndarray) -> np.ndarray:
    """The nodes of a forest, depth first."""
    count = len(parent)
    above = np.where(parent < 0, count, parent)
    tree = sparse.csr_array((np.ones(count), (above, np.arange(count))), (count + 1, count + 1))
    # SciPy's depth-first search is quadratic in a node's children, so the order comes from subtree sizes.
    downwards = csgraph.breadth_first_order(tree, count, return_predecessors=False)[1:].tolist()
    sizes, parents = [1] * (count + 1), above.tolist()
    for node in reversed(downwards):
        sizes[parents[node]] += sizes[node]
    free, order = [0] * (count + 1), np.empty(count, np.int64)
    for node in downwards:
        at = free[parents[node]]
        order[at] = node
        free[node] = at + 1
        free[parents[node]] = at + sizes[node]
    return order


class PrecisionField(Implicit):
    """`precision` is that of the field with unit variances, and `log_determinant` belongs to it."""

    argument = "precision"
    sd_error: np.ndarray | None = None
    draws_are_independent = True

    def __init__(self, precision: sparse.csr_array) -> None:
        scaled, scale, self.notes = _scaled(precision)
        self.size = len(scale)
        self.table_index = np.arange(self.size)
        with serial_blas():
            order = _sparing_order(scaled)
            self._position, ordered = np.argsort(order), scaled[order][:, order]
            self._pattern = _pattern(ordered)
            root, log_determinant = _cholesky(ordered, order)
            self._values, variances = np.zeros(self._pattern.value_starts[-1]), np.empty(self.size)
            supernodes.fill_panels(self._pattern, root.indptr, root.indices, root.data, self._values)
            del root
            self._check_condition()
            downwards = _from_roots(self._pattern.parent)
            supernodes.inverse_diagonal(self._pattern, self._values, downwards, variances)
        self._sd = np.sqrt(variances[self._position])
        self.sd = self._sd * scale
        self.precision = sparse.csr_array(
            sparse.diags_array(self._sd) @ scaled @ sparse.diags_array(self._sd)
        )
        self.log_determinant = log_determinant + float(np.log(variances).sum())
        self.strata = np.round(np.log(self.precision.diagonal()) / _STRATUM).astype(int)
        # A point's variance given all others is no more than given any one of them.
        self.min_variogram = 0.5 / float(variances.max())
        self.draw_cost = cost_model.sparse_draw(self.size, len(self._values))
        self.variogram_cost = self.independent_cost = self.draw_cost

    def _solved(self, x: np.ndarray) -> np.ndarray:
        supernodes.solve(self._pattern, self._values, x)
        supernodes.solve_transposed(self._pattern, self._values, x)
        return x

    def _check_condition(self) -> None:
        """By inverse iteration. Rounding can leave every pivot of a singular matrix positive."""
        x = np.random.default_rng(0).standard_normal((self.size, 1))
        for _ in range(_INVERSE_ITERATIONS):
            x = self._solved(x / np.linalg.norm(x))
        condition = float(np.linalg.norm(x))
        if not condition < _MAX_CONDITION:
            raise _refuse(f"not positive definite: it is singular to within rounding; {_INTRINSIC}")
        if condition > _NOTABLE_CONDITION:
            self.notes += (
                f"precision: its condition number is {condition:.0e}, so rounding can move a variance by "
                f"{condition * np.finfo(float).eps:.0e} of itself, beyond stderr",
            )

    def _restored(self, x: np.ndarray, real: type) -> np.ndarray:
        found: np.ndarray = x.astype(real, copy=False)[self._position]
        found *= (1 / self._sd).astype(real)[:, None]
        return found

    def draws(self, rng: np.random.Generator, n: int, real: type) -> np.ndarray:
        z = rng.standard_normal((self.size, n))
        supernodes.solve_transposed(self._pattern, self._values, z)
        return self._restored(z, real)

    def independent_draws(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.draws(rng, n, np.float64)

    def _columns(self, points: np.ndarray) -> np.ndarray:
        units = np.zeros((self.size, len(points)))
        units[self._position[points], np.arange(len(points))] = 1 / self._sd[points]
        return self._solved(units)

    def variogram(self, points: np.ndarray, real: type) -> Variogram:
        table: np.ndarray = np.empty((len(points), self.size), real)
        for start, count in chunks(0, len(points), _AT_ONCE):
            some = slice(start, start + count)
            supernodes.variogram_of_columns(
                self._columns(points[some]), self._position, self._sd, table[some]
            )
        return variogram_from_rows(table, points)

    def times(self, weights: np.ndarray) -> np.ndarray:
        x = np.empty((self.size, 1))
        x[self._position, 0] = weights / self._sd
        return self._restored(self._solved(x), np.float64)[:, 0]

    def factor(self) -> LinearOperator:
        """F with F Fᵀ the covariance, in the user's units."""
        scale = (self.sd / self._sd)[:, None]

        def times(z: np.ndarray) -> np.ndarray:
            x = np.array(z.reshape(self.size, -1), float, order="C")
            supernodes.solve_transposed(self._pattern, self._values, x)
            return scale * x[self._position]

        def adjoint(weights: np.ndarray) -> np.ndarray:
            x = np.empty((self.size, weights.size // self.size))
            x[self._position] = scale * weights.reshape(self.size, -1)
            supernodes.solve(self._pattern, self._values, x)
            return x

        return LinearOperator((self.size, self.size), times, adjoint, times, float, adjoint)

    def block(self, points: np.ndarray) -> np.ndarray:
        found, rows = np.empty((len(points), len(points))), self._position[points]

        def fill(chunk: tuple[int, int]) -> None:
            some = slice(chunk[0], sum(chunk))
            found[some] = self._columns(points[some])[rows].T / self._sd[points]

        list(in_parallel(fill, chunks(0, len(points), _AT_ONCE)))
        return found
