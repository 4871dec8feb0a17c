"""What the experiment that optimises uses. It stands apart, so that the others need not import JAX."""

from .._numerics.tracing import double_precision
from .._optimize.regression.posterior import FAILED_COST, RADIUS, Posterior
from .._optimize.regression.starts import pointwise_optima
from .._optimize.solver.certify import Aim, Certifier, Outcome, Step, score_of
from .._optimize.solver.search import Search
from .._optimize.solver.sqp import Constraints, Smooth, descend, remembered, shifted
