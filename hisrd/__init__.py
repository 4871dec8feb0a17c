"""Joint probabilities of random fields, with gradients and error bars.

Names are imported on first use, so `import hisrd` is quick and `probability` never loads JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from ._band import Band, band
    from ._optimize.control import ControlSolution, solve_control
    from ._optimize.regression import GPFit, fit_gp
    from ._probability import Result, probability
    from ._traceable import chance_constraint, sampled_probability

__version__ = "0.1.0"
__all__ = [
    "Band",
    "ControlSolution",
    "ConvergenceWarning",
    "GPFit",
    "InputError",
    "Result",
    "band",
    "chance_constraint",
    "fit_gp",
    "probability",
    "sampled_probability",
    "solve_control",
]

_HOMES = {
    "._band": ("Band", "band"),
    "._optimize.control": ("ControlSolution", "solve_control"),
    "._optimize.regression": ("GPFit", "fit_gp"),
    "._probability": ("Result", "probability"),
    "._traceable": ("chance_constraint", "sampled_probability"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(module, __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
