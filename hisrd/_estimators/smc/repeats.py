"""How many nearly parallel faces share each row's work.

Expectation propagation counts a face once for each row that repeats it. Its Gaussian is then too narrow, is
pushed away from that face, and can be trapped in a corner. So a row that is one of n gets the nth root of a
site (power EP: Minka, 2004; Cunningham, Hennig and Lacoste-Julien, 2011).
"""

import math

import numpy as np
from scipy import special

from ..._numerics.sequences import chunks

# A face repeats another by the share that is their cosine, squared this many times. The log probability
# of smooth fields was then off by about 0.2, and with one time more or fewer by over 1.
_SQUARINGS = 3
# A smaller cosine counts as this, which is as good as none, and keeps its power from being denormal and slow.
_MIN_COSINE = 0.01
# For the same reason, a smaller risk counts as this.
_MIN_RISK = 1e-12
# The faces are compared with those of an evenly spaced sample of this many rows for each coordinate. With
# half as many, the log probability of crowded sets was off by about 0.6 in place of 0.1.
_SAMPLED_PER_RANK = 16
# The sample has at least this many rows, which cost next to nothing.
_MIN_SAMPLED = 128
# This many cosines are held at once, so that they stay in the cache.
_COSINES_AT_ONCE = 2**17


def repeats(rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """For the riskier face of each row. A face with less risk than that counts only by its share of it.

    The rows have unit length, in coordinates in which the approximation is standard normal.
    """
    count, rank = rows.shape
    # The faces are the upper bounds and then the lower ones, each with its outward normal.
    normals, distances = np.vstack([rows, -rows], dtype=np.float32), np.append(upper, -lower)
    risks = np.maximum(special.ndtr(-distances), _MIN_RISK).astype(np.float32)
    riskier = np.arange(count) + count * (-lower < upper)
    stride = math.ceil(count / max(_SAMPLED_PER_RANK * rank, _MIN_SAMPLED))
    is_sampled = np.isfinite(distances) & np.tile(np.arange(count) % stride == 0, 2)
    sampled_normals, sampled_risks = normals[is_sampled].T.copy(), risks[is_sampled]

    alike = np.empty(count)
    for start, size in chunks(0, count, _COSINES_AT_ONCE // (len(sampled_risks) + 1) + 1):
        faces = riskier[start : start + size]
        shares = np.maximum(normals[faces] @ sampled_normals, _MIN_COSINE)
        for _ in range(_SQUARINGS):
            shares *= shares
        shared_risks = np.minimum(sampled_risks, risks[faces, None])
        alike[start : start + size] = np.einsum("ij,ij->i", shares, shared_risks) / risks[faces]
    # A face counts itself once, whether or not it is in the sample.
    return 1 + stride * (alike - is_sampled[riskier])
