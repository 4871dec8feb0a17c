import numpy as np

from benchmarks import cases
from hisrd._numerics.laws import Gaussian
from hisrd._standard_form.polytope import Field
from hisrd._standard_form.pruning import prune


def test_dropped_faces_add_no_more_than_the_stated_bias():
    given = cases.control_example().arguments
    full = Field(
        given["mean"], given["factor"], np.full(4096, -0.3), np.full(4096, 0.3), Gaussian()
    ).polytope()
    kept, bias = prune(full, 1e-9)
    z = 1.5 * np.random.default_rng(0).standard_normal((4000, full.rank))  # wide, to reach far faces

    def inside(polytope):
        values = z @ polytope.rows.T
        return ((polytope.lower <= values) & (values <= polytope.upper)).all(axis=1)

    assert bias <= 1e-9 and len(kept.rows) < 200
    np.testing.assert_array_equal(inside(kept), inside(full))
