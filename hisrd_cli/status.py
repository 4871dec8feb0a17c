"""Exit statuses, and how an error of the library names the option that caused it."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from hisrd import InputError

FAILED, BAD_INPUT, UNCONVERGED, INTERRUPTED = 1, 2, 3, 130

_FLAGS = (
    "cov|factor|sd|mean|lower|upper|A|df|tol|rtol|max_samples|max_time|level"
    "|precision|kernel|points|length_scale|sigma|nugget|smoothness|geographic|noncentrality"
)


class NoSolution(Exception):
    """An experiment's optimisation failed, so that it has no tables."""


class WorkersFailed(Exception):
    """The processes or the cluster could not do the work."""


class Located(InputError):
    """`argument` is already what the user should look at, such as a file."""


def flag(error: InputError) -> str:
    return error.argument if isinstance(error, Located) else "--" + error.argument.replace("_", "-")


def with_flags(message: str) -> str:
    """A message of the library, with options where it names arguments: at its start, or in backticks."""
    message = re.sub(r'`method="(\w+)"`', r"--method \1", message)
    named = re.compile(rf"`({_FLAGS})`|^({_FLAGS})(?=: )")
    return named.sub(lambda match: "--" + (match[1] or match[2]).replace("_", "-"), message)


@contextmanager
def naming(given: Mapping[str, Any]) -> Iterator[None]:
    """Add to an error what was given for its option: most often a file's name."""
    try:
        yield
    except InputError as error:
        if isinstance(error, Located) or not isinstance(given.get(error.argument), str):
            raise
        raise Located(f"{flag(error)} {given[error.argument]}", error.cause) from None


def refuse(options: Mapping[str, Any], reason: str) -> None:
    """An option that would have no effect is a mistake, not something to pass over."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(name, reason)
