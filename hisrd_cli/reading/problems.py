"""A table with one problem in each row. Its headers say which number of the problem a column holds."""

import re
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .sheet import Sheet, first_heading
from .source import Source

# What a header can start with, and the role that this gives its column.
_ROLES = {
    "lower": "lower",
    "upper": "upper",
    "mean": "mean",
    "mu": "mean",
    "sd": "sd",
    "var": "var",
    "variance": "var",
    "cov": "cov",
    "cor": "cor",
    "corr": "cor",
    "rho": "cor",
}
_OF_PAIRS = ("cov", "cor")
_OF_SPREAD = (*_OF_PAIRS, "sd", "var")


class ProblemTable(NamedTuple):
    """`arrays` has those of mean, lower, upper, sd and cov that the table gives, with a row for each
    problem."""

    arrays: dict[str, np.ndarray]
    variables: list[str]
    carried: dict[str, list[str]]  # the other columns, as text
    line_numbers: np.ndarray


def _key(text: str) -> str:
    """Without case, and with one underscore for any punctuation: upper[1], Upper.1 and upper 1 are the
    same."""
    return "_".join(re.findall(r"[^\W_]+", str(text).casefold()))


def _meaning(header: str) -> tuple[str, str] | None:
    """The role, and the variable or variables that follow it."""
    found = re.fullmatch(r"([a-z]+)(?:_(.+)|(\d.*))?", _key(header))
    return (_ROLES[found[1]], found[2] or found[3] or "") if found and found[1] in _ROLES else None


class _Columns:
    def __init__(self, source: Source) -> None:
        self.source, self.sheet = source, Sheet(source, [first_heading(source)], "table")
        source.check_key_was_used()
        self.unused: dict[tuple[str, str], str] = {}
        for header in self.sheet.header:
            if (meaning := _meaning(header)) in self.unused:
                raise source.fault(f"the columns {self.unused[meaning]!r} and {header!r} mean the same")
            if meaning:
                self.unused[meaning] = header
        self.roles = {role for role, _ in self.unused}

    def variables(self) -> list[str]:
        names = list(dict.fromkeys(of for role, of in self.unused if of and role not in _OF_PAIRS))
        return sorted(names, key=int) if all(map(str.isdecimal, names)) else names

    def take(self, role: str, *spellings: str) -> list[np.ndarray]:
        """The columns with any of these endings."""
        headers = [
            self.unused.pop((role, of)) for of in dict.fromkeys(spellings) if (role, of) in self.unused
        ]
        found = [self.sheet.column(header).values for header in headers]
        for header, values in zip(headers, found, strict=True):
            for row in np.flatnonzero(np.isnan(values))[:1]:
                advice = "; for no bound write Inf or -Inf" * (role in ("lower", "upper"))
                raise self.source.fault(
                    f"line {self.sheet.line_numbers[row]}, column {header!r} is empty{advice}"
                )
        return found

    def vectors(self, role: str, variables: Sequence[str]) -> np.ndarray:
        """A column without an ending serves the variables that have none of their own."""
        shared, columns = self.take(role, ""), [self.take(role, name) for name in variables]
        for name, own in zip(variables, columns, strict=True):
            if not (own or shared):
                raise self.source.fault(f"has some columns for {role}, but not {role}_{name}")
        return np.column_stack([(own or shared)[0] for own in columns])

    def matrices(self, role: str, variables: Sequence[str], diagonal: np.ndarray | None) -> np.ndarray:
        d, shared = len(variables), self.take(role, "")
        found = np.empty((len(self.sheet.line_numbers), d, d))
        joints = ("_", "") if all(len(name) == 1 for name in variables) else ("_",)
        for i, j in combinations_with_replacement(range(d), 2):
            pair = variables[i], variables[j]
            own = self.take(role, *(joint.join(order) for joint in joints for order in (pair, pair[::-1])))
            if i == j and diagonal is not None:
                own.append(diagonal[:, i])
            if not (columns := own or (shared if i != j else [])):
                raise self.source.fault(
                    f"has no column {role}_{pair[0]}_{pair[1]}" + f" or var_{pair[0]}" * (i == j)
                )
            for row in np.flatnonzero(~np.isclose(columns[0], columns[-1], rtol=1e-5, atol=0))[:1]:
                raise self.source.fault(
                    f"line {self.sheet.line_numbers[row]} gives two values for {role}_{pair[0]}_{pair[1]}"
                )
            found[:, i, j] = found[:, j, i] = columns[0]
        return found


def _own_covariances(columns: _Columns, variables: Sequence[str]) -> np.ndarray:
    roles, variances = columns.roles, None
    for first, second in (("sd", "var"), ("cov", "cor")):
        if {first, second} <= roles:
            raise columns.source.fault(f"has columns for both {first} and {second}; keep one kind")
    for role in roles & {"sd", "var"}:
        given = columns.vectors(role, variables)
        for row in np.flatnonzero((given < 0).any(axis=1))[:1]:
            raise columns.source.fault(f"line {columns.sheet.line_numbers[row]} has a negative {role}")
        variances = given**2 if role == "sd" else given
    if "cov" in roles:
        return columns.matrices("cov", variables, variances)
    correlations = columns.matrices(
        "cor", variables, np.ones((len(columns.sheet.line_numbers), len(variables)))
    )
    return (
        correlations
        if variances is None
        else correlations * np.sqrt(variances[:, None] * variances[:, :, None])
    )


def _variables(columns: _Columns, shared: Sequence[str] | int | None) -> list[str]:
    own = columns.variables()
    if shared is None:
        if not own:
            raise columns.source.fault(
                f"needs columns such as upper_1 and upper_2, but its header reads {columns.sheet.header[:10]}"
            )
        return own
    if not isinstance(shared, int) and (not own or set(own) & set(map(_key, shared))):
        return list(map(_key, shared))
    count = shared if isinstance(shared, int) else len(shared)
    if all(map(str.isdecimal, own)):
        return [str(number + ("0" not in own)) for number in range(count)]
    if len(own) != count:
        raise columns.source.fault(f"names {len(own)} variables, but --cov has {count}")
    columns.source.note(f"took {', '.join(own)} for the variables of --cov, in that order")
    return own


def read_problems(source: Source, shared: Sequence[str] | int | None) -> ProblemTable:
    """`shared` is the names of the variables of a covariance that all rows share, or else their number."""
    columns = _Columns(source)
    variables = _variables(columns, shared)
    arrays: dict[str, np.ndarray] = {
        role: columns.vectors(role, variables) for role in ("mean", "lower", "upper") if role in columns.roles
    }
    if shared is None:
        arrays["cov"] = _own_covariances(columns, variables)
    for (role, _), header in columns.unused.items():
        cause = (
            "does not go with --cov"
            if shared is not None and role in _OF_SPREAD
            else f"names none of the variables {', '.join(variables[:30])}"
        )
        raise source.fault(f"the column {header!r} {cause}")
    others = [header for header in dict.fromkeys(columns.sheet.header) if header and not _meaning(header)]
    if others:
        source.note(f"copied to the answers, and not used: {', '.join(map(repr, others[:30]))}")
    used = [header for header in columns.sheet.header if _meaning(header)]
    source.took("table", (len(columns.sheet.line_numbers), len(used)), used)
    carried = {header: columns.sheet.text(header) for header in others}
    return ProblemTable(arrays, variables, carried, columns.sheet.line_numbers)
