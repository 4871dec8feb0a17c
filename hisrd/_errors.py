"""What the library raises and warns. Messages put the names of arguments in backticks."""

import math
import numbers


class InputError(ValueError):
    """A `ValueError` for an argument that cannot be used. `argument` names it and `cause` says why."""

    def __init__(self, argument: str, cause: str) -> None:
        super().__init__(argument, cause)
        self.argument = argument
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.argument}: {self.cause}"


class ConvergenceWarning(UserWarning):
    """A result did not reach its tolerance, or its error bar cannot be vouched for."""


class InputWarning(UserWarning):
    """An argument was used, but perhaps not as it was meant."""


def check_positive(name: str, value: float | None) -> None:
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
        raise InputError(name, f"must be a positive, finite number, not {value!r}")


def check_count(name: str, value: int | None, least: int) -> None:
    if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= least):
        raise InputError(name, f"must be a whole number of at least {least}, not {value!r}")


def check_level(p: float) -> None:
    if not (isinstance(p, numbers.Real) and 0 < float(p) < 1):
        raise InputError("p", f"must lie strictly between 0 and 1, not {p!r}")


def check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(name, f"must be one of {', '.join(choices)}, not {value!r}")
