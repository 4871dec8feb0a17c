"""What each experiment can be asked. The defaults are the paper's values.

This module imports nothing heavy, so that `hisrd --help` can show them.
"""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from hisrd._errors import InputError, check_level, check_positive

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
SCHEMES = ("first-order", "second-order")
LARGEST_PDE_GRID = 512


def check_range(name: str, value: int, least: int, most: int) -> None:
    if not least <= value <= most:
        raise InputError(name, f"must be from {least:,} to {most:,}, not {value:,}")


def _check_finite(name: str, value: float) -> None:
    if not math.isfinite(value):
        raise InputError(name, f"must be a finite number, not {value}")


@dataclass(frozen=True, kw_only=True)
class Settings:
    name: ClassVar[str]  # of the command, and with "_" for "-" of the module
    tables: ClassVar[tuple[str, ...]]  # that it writes, the paper's own first
    smoke: ClassVar[dict[str, Any]]  # sizes for a quick run
    ranges: ClassVar[dict[str, tuple[int, int]]] = {}

    seed: int = 0

    def __post_init__(self) -> None:
        ranges = _RANGES | self.ranges
        for field in fields(self):
            if field.name in ranges and (value := getattr(self, field.name)) is not None:
                check_range(field.name, value, *ranges[field.name])


@dataclass(frozen=True, kw_only=True)
class AtReferenceKernel(Settings):
    """The GP example at u₀."""

    grid: int = 1024
    lower: float = -0.12
    sites_seed: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_finite("lower", self.lower)


@dataclass(frozen=True, kw_only=True)
class Degeneration(AtReferenceKernel):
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

    N: int = 10_000
    repeats: int = 1000
    K_max: int = 1000


@dataclass(frozen=True, kw_only=True)
class Estimate(AtReferenceKernel):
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

    N: int = 10_000
    repeats: int = 100
    K_max: int = 1000
    N_reference: int = 10**7


@dataclass(frozen=True, kw_only=True)
class VarianceSplit(AtReferenceKernel):
    name = "variance-split"
    tables = ("RMSE_split", "RMSE_split_stderr", "variance_split_summary")
    smoke: ClassVar = {"N_rem": 50, "N_srd": 20, "repeats": 50}
    ranges: ClassVar = {"K_max": (1, 512)}

    N_rem: int = 500
    N_srd: int = 100
    repeats: int = 100
    K_max: int = 20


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
        check_positive("gamma", self.gamma)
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
        check_level(self.p)
        check_positive("fit_tolerance", self.fit_tolerance)
        for bound in self.lower:
            _check_finite("lower", bound)
        if len(set(self.lower)) < len(self.lower):
            raise InputError("lower", "has the same bound twice")


EXPERIMENTS: dict[str, type[Settings]] = {
    kind.name: kind for kind in (Degeneration, Estimate, VarianceSplit, Control, OptimizeGP)
}


def preset(kind: type[Settings], smoke: bool, **given: Any) -> Settings:
    """The preset's settings, overridden by those that are not None."""
    return kind(**(kind.smoke if smoke else {}) | {name: v for name, v in given.items() if v is not None})
