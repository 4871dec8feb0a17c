"""Joint probabilities of random fields, with gradients and error bars.

Names are imported on first use, so `import hisrd` is quick and `probability` never loads JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from ._band import Band, band
    from ._excursions import Excursions, excursions
    from ._fit_gp import GPFit, fit_gp
    from ._minimize import Solution, minimize
    from ._probabilities import Results, probabilities
    from ._probability import Result, probability
    from ._sample import Sample, sample
    from ._sampled_probability import chance_constraint, sampled_log_probability, sampled_probability
    from ._solve_control import ControlSolution, solve_control

__version__ = "0.2.0"
_HOMES = {
    "._band": ("Band", "band"),
    "._excursions": ("Excursions", "excursions"),
    "._fit_gp": ("GPFit", "fit_gp"),
    "._minimize": ("Solution", "minimize"),
    "._probability": ("Result", "probability"),
    "._sample": ("Sample", "sample"),
    "._sampled_probability": ("chance_constraint", "sampled_log_probability", "sampled_probability"),
    "._probabilities": ("Results", "probabilities"),
    "._solve_control": ("ControlSolution", "solve_control"),
}
__all__ = sorted(["ConvergenceWarning", "InputError", *(name for names in _HOMES.values() for name in names)])


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(module, __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
