"""With `optimisation`, all that the paper's experiments use of the library's inside."""

from .._engine.automatic import automatic
from .._engine.goal import checked_goal
from .._estimators.hybrid.estimator import Hybrid, differentiate, masses
from .._estimators.result import Estimate
from .._fixed_sample.plain_lines import Plan, fixed_sample_mean, sampled_value
from .._numerics.laws import Gaussian
from .._numerics.normal import to_normal
from .._numerics.rays import Chords, Lines, intersect, unit_columns
from .._numerics.sequences import Seed, chunks, sequence
from .._numerics.threads import in_parallel, serial_blas
from .._standard_form.polytope import Field, Polytope, Sensitivity
from .._standard_form.pruning import prune
from .nested_rays import nested_chords
