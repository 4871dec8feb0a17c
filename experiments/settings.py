"""What each experiment can be asked. The defaults are the paper's values.

A class with a `name` is thereby registered, and gets a command with its first line and its `option`s.
This module imports nothing heavy, so that `hisrd --help` can show them.
"""

import math
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from hisrd import InputError

# These are the folders of the tables and of the figures.
DATA, FIGURES = "data", "paper_figures"
# The experiments are in the order of their classes.
EXPERIMENTS: dict[str, type["Settings"]] = {}

_RANGES = {
    "N": (10, 10**8),
    "N_rem": (2, 10**4),
    "N_srd": (2, 10**4),
    "N_reference": (100, 10**10),
    "repeats": (2, 10**5),
    "K": (1, 512),
    "K_max": (1, 10**6),
    "grid": (8, 4096),
    "seed": (0, 2**63 - 1),
    "sites_seed": (0, 2**63 - 1),
}
_SAMPLES, _REPEATS = "Samples in each estimate.", "Independent repeats."
_LARGEST_K = "The largest truncation dimension."
SCHEMES = ("first-order", "second-order")
LARGEST_PDE_GRID = 512


class Unsolved(Exception):
    """An optimisation is infeasible, or did not converge."""


def option(default: Any, help: str, *other_flags: str, shown: str | None = None) -> Any:
    return field(default=default, metadata={"help": help, "flags": other_flags, "shown": shown or default})


def check_range(name: str, value: int, least: int, most: int) -> None:
    if not least <= value <= most:
        raise InputError(name, f"must be from {least:,} to {most:,}, not {value:,}")


def _check_between(name: str, value: float, low: float, high: float) -> None:
    if not low < value < high:
        raise InputError(name, f"must lie strictly between {low:g} and {high:g}, not {value:g}")


def _check_finite(name: str, value: float) -> None:
    if not math.isfinite(value):
        raise InputError(name, f"must be a finite number, not {value}")


@dataclass(frozen=True, kw_only=True)
class Settings:
    name: ClassVar[str]  # of the command, and with "_" for "-" of the module
    tables: ClassVar[tuple[str, ...]]  # that it writes, the paper's own first
    smoke: ClassVar[dict[str, Any]]  # sizes for a quick run
    ranges: ClassVar[dict[str, tuple[int, int]]] = {}

    seed: int = option(0, "The same seed gives the same tables.")

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            EXPERIMENTS[cls.name] = cls

    def __post_init__(self) -> None:
        ranges = _RANGES | self.ranges
        for name in (one.name for one in fields(self)):
            if name in ranges and (value := getattr(self, name)) is not None:
                check_range(name, value, *ranges[name])


@dataclass(frozen=True, kw_only=True)
class AtReferenceKernel(Settings):
    """The GP example at u₀."""

    grid: int = option(1024, "Points on [0, 1].")
    lower: float = option(-0.12, "The lower bound.")
    sites_seed: int | None = option(None, "Draw the observation sites afresh.", shown="the fitted sites")

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_finite("lower", self.lower)


@dataclass(frozen=True, kw_only=True)
class Degeneration(AtReferenceKernel):
    """Figures 1 and 2: RMSE against K, and its slope."""

    name = "degeneration"
    tables = (
        "hiSRD",
        "hiSRD_stderr",
        "RMSE_difference",
        "RMSE_difference_stderr",
        "variance_gap",
        "degeneration_summary",
    )
    smoke: ClassVar = {"N": 2000, "repeats": 40}

    N: int = option(10_000, _SAMPLES)
    repeats: int = option(1000, _REPEATS)
    K_max: int = option(1000, _LARGEST_K)


@dataclass(frozen=True, kw_only=True)
class Estimate(AtReferenceKernel):
    """Figures 6 and 7: errors of the value and the gradient."""

    name = "estimate"
    tables = (
        "RMSE_prob_GPR",
        "RMSE_prob_GPR_stderr",
        "RMSE_grad_GPR",
        "RMSE_grad_GPR_stderr",
        "estimate_summary",
    )
    smoke: ClassVar = {"N": 1000, "repeats": 20, "K_max": 100, "N_reference": 100_000}
    ranges: ClassVar = {"K_max": (1, 2048)}  # Halton points are drawn in every dimension

    N: int = option(10_000, _SAMPLES)
    repeats: int = option(100, _REPEATS)
    K_max: int = option(1000, _LARGEST_K)
    N_reference: int = option(10**7, "Samples for the reference.")


@dataclass(frozen=True, kw_only=True)
class VarianceSplit(AtReferenceKernel):
    """Figure 6, right: the two parts of hiSRD's variance."""

    name = "variance-split"
    tables = ("RMSE_split", "RMSE_split_stderr", "variance_split_summary")
    smoke: ClassVar = {"N_rem": 50, "N_srd": 20, "repeats": 50}
    ranges: ClassVar = {"K_max": (1, 512)}

    N_rem: int = option(500, "Samples of the remainder.", "--N")
    N_srd: int = option(100, "Directions for each of them.")
    repeats: int = option(100, _REPEATS)
    K_max: int = option(20, _LARGEST_K)


@dataclass(frozen=True, kw_only=True)
class Control(Settings):
    name = "control"
    tables = (
        "biyupylow03kXX_rmse",
        "biyupylow03kXX_rmse_stderr",
        "control_gradient",
        "control_gradient_stderr",
        "control_summary",
    )
    smoke: ClassVar = {"N": 2000, "repeats": 20}
    ranges: ClassVar = {"grid": (4, LARGEST_PDE_GRID)}

    N: int = 100_000
    repeats: int = 100
    K: int = 10
    grid: int = 64
    lower: float = -0.3
    upper: float = 0.3
    gamma: float = 4.0
    scheme: str = "first-order"

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_between("gamma", self.gamma, 0, math.inf)
        if not self.lower < self.upper:
            raise InputError("lower", f"must be below the upper bound {self.upper:g}, not {self.lower:g}")
        if math.isinf(self.lower) and math.isinf(self.upper):
            raise InputError("lower", "one of the bounds must be finite")


@dataclass(frozen=True, kw_only=True)
class OptimizeGP(Settings):
    name = "optimize-gp"
    tables = (
        "kernel_parameters",
        "kernel_parameters_stderr",
        "kernel_parameters_with_noise",
        "gp_posterior",
        "gp_observations",
    )
    smoke: ClassVar = {"N": 2000, "repeats": 2, "grid": 128}
    ranges: ClassVar = {"N": (100, 10**6), "repeats": (2, 1000)}

    N: int = 10_000
    repeats: int = 4
    K: int = 10
    grid: int = 1024
    lower: tuple[float, ...] = (-0.2, -0.05, -0.01)
    p: float = 0.95
    fit_tolerance: float = 0.01
    sites_seed: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_between("p", self.p, 0, 1)
        _check_between("fit_tolerance", self.fit_tolerance, 0, math.inf)
        for bound in self.lower:
            _check_finite("lower", bound)
        if len(set(self.lower)) < len(self.lower):
            raise InputError("lower", "has the same bound twice")


def preset(kind: type[Settings], smoke: bool, **given: Any) -> Settings:
    """The preset's settings, overridden by those that are not None."""
    return kind(**(kind.smoke if smoke else {}) | {name: v for name, v in given.items() if v is not None})
