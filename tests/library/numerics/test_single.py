import numpy as np
import pytest
from scipy import special, stats

from hisrd._fields.grid import _single_complex_normals
from hisrd._numerics import tiles
from hisrd._numerics.float32_normal import normal_in
from hisrd._numerics.rays import chi_tail


def test_the_single_precision_quantile_has_six_digits():
    p = np.logspace(-10, -0.31, 5000)
    p = np.append(p, 1 - p)
    np.testing.assert_allclose(normal_in(np.dtype(np.float32), p), special.ndtri(p), rtol=1e-6)


@pytest.mark.parametrize("smooth", [True, False])
def test_tiles_multiply_as_the_matrix_does(smooth):
    rng = np.random.default_rng(0)
    matrix = (
        np.cos(np.outer(np.linspace(0, 1, 300), np.arange(60)) / 3) if smooth else rng.normal(size=(300, 60))
    )
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    tiled, z, out = (
        tiles.in_single_precision(matrix),
        rng.standard_normal((60, 9), np.float32),
        np.empty((300, 9), np.float32),
    )
    for first in range(0, 300, tiles.TILE):
        tiles.product(tiled, first, z, out[first : first + tiles.TILE])
    assert bool(len(tiled.right)) == smooth
    np.testing.assert_allclose(out, matrix @ z, atol=3e-6)


@pytest.mark.parametrize("K", [1, 2, 3, 4, 17, 300])
def test_the_series_for_the_chi_tail_is_the_incomplete_gamma_function(K):
    radius = np.append(np.linspace(0, 60, 601), np.inf)
    np.testing.assert_allclose(
        chi_tail(radius, K), special.gammaincc(K / 2, radius**2 / 2), rtol=1e-9, atol=1e-297
    )


def test_the_noise_of_a_torus_is_normal_in_both_parts():
    sd = np.linspace(0.5, 2, 2**20, dtype=np.float32).reshape(1024, 1024)
    noise = (_single_complex_normals(np.random.default_rng(0), sd) / sd).ravel()
    edges = [-np.inf, -3, -2, -1, 0, 1, 2, 3, np.inf]
    shares = np.diff(special.ndtr(edges))
    expected = noise.size * np.outer(shares, shares)
    counts = np.histogram2d(noise.real, noise.imag, [edges, edges])[0]
    assert stats.chisquare(counts.ravel(), expected.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("shape", [(1, 1), (1000, 64), (3, 9000), (5000, 3)])
def test_a_transpose_in_blocks_is_the_transpose(shape):
    matrix = np.random.default_rng(0).random(shape)
    found = tiles.transposed(matrix)
    assert found.flags.c_contiguous
    np.testing.assert_array_equal(found, matrix.T)
