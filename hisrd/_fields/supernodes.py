"""A sparse Cholesky factor as dense panels: its products with many vectors, and the inverse's diagonal.

With the precision L Lᵀ, x = L⁻ᵀ z has its law. A supernode is a run of columns J of L that have the same
rows R below them. Its panel W gives x[J] = W · (z[J], x[R]).
"""

from typing import NamedTuple

import numpy as np

from .._numerics.compiling import helper, kernel

# Up to this many columns, plain loops beat a call of BLAS.
_NARROW = 4
# Far from a unit vector's entry a solution decays. It is cut off here, since denormal numbers are slow.
_NEGLIGIBLE = 1e-100
# A transposition works on this many rows at once, which stay in the cache.
_STRIP = 64


class Pattern(NamedTuple):
    """Supernode k has the columns from edges[k] to edges[k + 1]. Its rows, J and then R, start at
    rows[row_starts[k]], and its panel at values[value_starts[k]]."""

    edges: np.ndarray
    parent: np.ndarray  # of each supernode; −1 for a root
    row_starts: np.ndarray
    rows: np.ndarray
    value_starts: np.ndarray


@kernel
def column_counts(
    pointers: np.ndarray, indices: np.ndarray, most: int, parent: np.ndarray, counts: np.ndarray
) -> bool:
    """Fill in the elimination tree and the entries below L's diagonal, by walking each row's subtree
    (Liu, 1990). Gives up, with False, past `most` entries."""
    seen, total = np.full(len(parent), -1), 0
    for i in range(len(parent)):
        seen[i] = i
        for j in indices[pointers[i] : pointers[i + 1]]:
            while j < i and seen[j] != i:
                seen[j] = i
                counts[j] = counts[j] + 1
                total = total + 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        if total > most:
            return False
    return True


@kernel
def _list_rows(pointers: np.ndarray, indices: np.ndarray, node_of: np.ndarray, pattern: Pattern) -> None:
    filled, seen = pattern.row_starts[:-1].copy(), np.full(len(pattern.parent), -1)
    for i in range(len(node_of)):
        diagonal = node_of[i]
        pattern.rows[filled[diagonal]], seen[diagonal] = i, i
        filled[diagonal] += 1
        for j in indices[pointers[i] : pointers[i + 1]]:
            node = node_of[min(j, i)]
            while seen[node] != i:
                pattern.rows[filled[node]], seen[node] = i, i
                filled[node] += 1
                node = pattern.parent[node]


def supernodes(pointers: np.ndarray, indices: np.ndarray, parent: np.ndarray, counts: np.ndarray) -> Pattern:
    """From the symmetric matrix's own pattern, since a computed factor omits the entries that underflow."""
    d = len(parent)
    continues = (parent[:-1] == np.arange(1, d)) & (counts[:-1] == counts[1:] + 1)
    edges = np.flatnonzero(np.concatenate([[True], ~continues, [True]]))
    widths, heights = np.diff(edges), counts[edges[:-1]] + 1
    node_of, above = np.repeat(np.arange(len(widths)), widths), parent[edges[1:] - 1]
    pattern = Pattern(
        edges=edges,
        parent=np.where(above < 0, -1, node_of[above]),
        row_starts=np.append(0, np.cumsum(heights)),
        rows=np.empty(heights.sum(), np.int32),
        value_starts=np.append(0, np.cumsum(widths * heights)),
    )
    _list_rows(pointers, indices, node_of, pattern)
    return pattern


@helper
def _panel(pattern: Pattern, values: np.ndarray, node: int) -> tuple[np.ndarray, np.ndarray]:
    rows = pattern.rows[pattern.row_starts[node] : pattern.row_starts[node + 1]]
    entries = values[pattern.value_starts[node] : pattern.value_starts[node + 1]]
    return rows, entries.reshape(len(entries) // len(rows), len(rows))


@kernel
def fill_panels(
    pattern: Pattern, pointers: np.ndarray, indices: np.ndarray, entries: np.ndarray, values: np.ndarray
) -> None:
    """From L by columns. `values` starts as zeros."""
    position = np.zeros(pattern.edges[-1], np.int64)
    for node in range(len(pattern.parent)):
        rows, panel = _panel(pattern, values, node)
        width, height = panel.shape
        for a in range(height):
            position[rows[a]] = a
        for a in range(width):
            for at in range(pointers[rows[a]], pointers[rows[a] + 1]):
                panel[a, position[indices[at]]] += entries[at]
        for a in range(width - 1, -1, -1):  # This is back substitution, with the later rows solved.
            row, inverse = panel[a], 1.0 / panel[a, a]
            later = row[a + 1 : width].copy()
            row[a:width] = 0.0
            row[a] = -1.0
            for b in range(len(later)):
                solved, weight = panel[a + 1 + b], later[b]
                for i in range(height):
                    row[i] += weight * solved[i]
            for i in range(height):
                row[i] *= -inverse


@kernel
def solve_transposed(pattern: Pattern, values: np.ndarray, x: np.ndarray) -> None:
    """x ← L⁻ᵀ x, for x of shape (d, n)."""
    n = x.shape[1]
    gathered = np.empty((np.diff(pattern.row_starts).max(), n))
    for node in range(len(pattern.parent) - 1, -1, -1):
        first, at = pattern.edges[node], pattern.value_starts[node]
        width, top = pattern.edges[node + 1] - first, pattern.row_starts[node]
        height = pattern.row_starts[node + 1] - top
        if width <= _NARROW:
            for a in range(width):  # A row of the panel is zero before its diagonal.
                target, weights = x[first + a], at + a * height
                diagonal = values[weights + a]
                for i in range(n):
                    target[i] *= diagonal
                for b in range(a + 1, height):
                    source, weight = x[pattern.rows[top + b]], values[weights + b]
                    for i in range(n):
                        target[i] += weight * source[i]
            continue
        rows, panel = _panel(pattern, values, node)
        for b in range(height):
            source, target = x[rows[b]], gathered[b]
            for i in range(n):
                target[i] = source[i]
        np.dot(panel, gathered[:height], x[first : first + width])


@kernel
def solve(pattern: Pattern, values: np.ndarray, x: np.ndarray) -> None:
    """x ← L⁻¹ x. It is quick for unit vectors, which leave most rows at zero."""
    n = x.shape[1]
    for node in range(len(pattern.parent)):
        first, stop = pattern.edges[node], pattern.edges[node + 1]
        large = 0
        for a in range(first, stop):
            for i in range(n):
                large += abs(x[a, i]) > _NEGLIGIBLE
        if large:
            rows, panel = _panel(pattern, values, node)
            passed = np.dot(panel.T, x[first:stop])
            x[first:stop] = 0.0
            for b in range(len(rows)):
                source, target = passed[b], x[rows[b]]
                for i in range(n):
                    target[i] += source[i]
        else:
            x[first:stop] = _NEGLIGIBLE


@kernel
def inverse_diagonal(pattern: Pattern, values: np.ndarray, from_roots: np.ndarray, out: np.ndarray) -> None:
    """Takahashi, Fagan and Chin's (1973) recursion, depth first. A front is the covariance of a supernode's
    rows, and holds all that its children need."""
    fronts, owners = [np.empty((0, 0))], [-1]
    for node in from_roots:
        above = pattern.parent[node]
        while owners[-1] != above:
            fronts.pop()
            owners.pop()
        rows, panel = _panel(pattern, values, node)
        (width, height), inherited = panel.shape, fronts[-1]
        front = np.zeros((height, height))
        for a in range(width):
            front[a, a] = 1.0
        if above >= 0:
            position = np.searchsorted(_panel(pattern, values, above)[0], rows[width:])
            for a in range(len(position)):
                source, target = inherited[position[a]], front[width + a, width:]
                for b in range(len(position)):
                    target[b] = source[position[b]]
        cross = np.dot(panel, front)
        diagonal = np.dot(cross, panel.T)
        for a in range(width):
            for b in range(height):
                front[a, b] = front[b, a] = diagonal[a, b] if b < width else cross[a, b]
            out[rows[a]] = diagonal[a, a]
        fronts.append(front)
        owners.append(node)


@kernel
def variogram_of_columns(columns: np.ndarray, position: np.ndarray, sd: np.ndarray, out: np.ndarray) -> None:
    """out[k, j] = 1 − columns[position[j], k] / sd[j], in strips that keep both sides in the cache."""
    for first in range(0, len(sd), _STRIP):
        for k in range(len(out)):
            for j in range(first, min(first + _STRIP, len(sd))):
                out[k, j] = 1.0 - columns[position[j], k] / sd[j]
