"""The t law with its random scales kept, since a fixed sample asks for the same ones again and again."""

from functools import lru_cache

import numpy as np

from .._numerics.laws import Law, StudentT

# So many blocks of scales are kept, which covers all the methods at the default N.
_KEPT_BLOCKS = 16


@lru_cache(maxsize=_KEPT_BLOCKS)
def _scales(df: float, uniforms: bytes) -> np.ndarray:
    return StudentT(df).inverse_scale(np.frombuffer(uniforms))


class _KeptStudentT(StudentT):
    """A quantile of its scale costs more than all the rest of a sample of a few variables."""

    def inverse_scale(self, u: np.ndarray) -> np.ndarray:
        return _scales(self.df, u.tobytes()).copy()


def with_kept_scales(law: Law) -> Law:
    return _KeptStudentT(law.df) if isinstance(law, StudentT) else law
