"""Each option that reads a file, with each way of saving a table and each flaw that tables have.

To add an option, add a row to OPTIONS.
"""

import csv
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

COV = [["id", "a", "b", "c"], ["a", 1.25, 0.5, 0.5], ["b", 0.5, 2.125, 0.5], ["c", 0.5, 0.5, 3.375]]
# The vectors name their rows in another order than the covariance.
VECTORS = [
    ["name", "lower", "mean", "upper", "sd", "level"],
    ["c", -3.5, 0.25, 3.125, 2.5, -2.5],
    ["a", -2.5, 0.5, 1.125, 0.5, -1.5],
    ["b", -1.5, 0.75, 2.125, 1.5, -0.5],
]
CORRELATIONS = [["id", "a", "b", "c"], ["a", 1, 0.5, 0.5], ["b", 0.5, 1, 0.5], ["c", 0.5, 0.5, 1]]
SITES = [
    ["site", "east", "north", "height"],
    ["c", 1.5, 2.5, 0.5],
    ["a", 0.5, 0.25, 0.75],
    ["b", 2.5, 1.5, 0.25],
]
PROBLEMS = [
    ["id", "upper_1", "upper_2", "rho"],
    ["p", 1.5, 0.5, 0.25],
    ["q", 0.5, 2.5, 0.5],
    ["r", 1, 2, 0.75],
]
KERNEL = "probability --kernel exponential --length-scale 2 --upper 2"

# The command, in which FILE is the table; and the table.
OPTIONS = {
    "cov": ("probability --upper 1,2,3 --cov FILE", COV),
    "factor": ("probability --upper 1,2,3 --factor FILE", COV),
    "precision": ("probability --upper 1,2,3 --precision FILE", COV),
    "A": ("probability --cov cov.csv --upper 1,2,3 --A FILE", [row[:1] + row[:0:-1] for row in COV]),
    "mean and bounds": ("probability --cov cov.csv --mean FILE --lower FILE --upper FILE", VECTORS),
    "chosen columns": ("probability --cov cov.csv --mean FILE:lower --upper FILE:sd", VECTORS),
    "sd": ("probability --cov correlations.csv --upper 1,2,3 --sd FILE", VECTORS),
    "level": ("excursions --cov cov.csv --tol 0.01 --p 0.7 --level FILE", VECTORS),
    "points": (f"{KERNEL} --points FILE", SITES),
    "chosen points": (f"{KERNEL} --points FILE:east,north", SITES),
    "points beside a mean": (f"{KERNEL} --points FILE --mean FILE:height", SITES),
    "length scale": (
        f"{KERNEL} --points sites.csv --length-scale FILE",
        [["north", "east", "height"], [3, 1.5, 9]],
    ),
    "table": ("probabilities --table FILE", PROBLEMS),
}


def as_text(separator):
    def save(rows, path):
        with open(path, "w", newline="") as file:
            csv.writer(file, delimiter=separator).writerows(rows)

    return save


def as_workbook(rows, path, margin=0):
    book = openpyxl.Workbook()
    for row in [[]] * margin + rows:
        book.active.append([None] * margin + row)
    book.save(path)


SAVED_AS = {
    "tabs": as_text("\t"),
    "semicolons": as_text(";"),
    "a workbook": as_workbook,
    "a workbook with margins": lambda rows, path: as_workbook(rows, path, margin=2),
}


def with_units(rows):
    units = ["-" if isinstance(cell, str) else "mg/l" if at % 2 else "m" for at, cell in enumerate(rows[1])]
    return [rows[0], units, *rows[1:]]


def with_blanks(rows):
    """One in each row, in turn. Closing the gaps would leave a table that looks whole."""
    return [
        rows[0],
        *([None if at == k else cell for at, cell in enumerate(row)] for k, row in enumerate(rows[1:], 1)),
    ]


# Each flaw, and whether the table must still be read. Otherwise it may be refused, but never misread.
FLAWS = {
    "none": (lambda rows: rows, True),
    "a title": (lambda rows: [["Survey of the valley"], [], *rows], True),
    "a row of units": (with_units, True),
    "a title and units": (lambda rows: [["Survey of the valley"], *with_units(rows)], True),
    "blanks": (with_blanks, False),
}


@pytest.fixture
def outcome(cli):
    for name, rows in (("cov", COV), ("correlations", CORRELATIONS), ("sites", SITES)):
        as_text(",")(rows, f"{name}.csv")

    def run(command, rows, save):
        save(rows, "table")
        done = cli(command.replace("FILE", "table"), "--json")
        if done.status:
            return done.status, done.err
        assert sum(line.startswith("read table: ") for line in done.err.splitlines()) == 1
        tables = [
            pd.read_csv(path).iloc[:, 1:].to_csv() for path in sorted(Path().glob("hisrd-output/*.csv"))
        ]
        return done.status, (done.json | {"notes": None}, tables)

    return run


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("option", OPTIONS)
def test_a_table_has_the_same_outcome_however_it_is_saved(outcome, monkeypatch, option, flaw):
    monkeypatch.setattr("hisrd_output.style.rendered", lambda *_, **__: {})
    (command, rows), (spoil, harmless) = OPTIONS[option], FLAWS[flaw]
    clean = outcome(command, rows, as_text(","))
    assert clean[0] == 0, clean
    as_csv = outcome(command, spoil(rows), as_text(","))
    assert as_csv == clean or (not harmless and as_csv[0] == 2 and "line " in as_csv[1])
    for name, save in SAVED_AS.items():
        status, found = outcome(command, spoil(rows), save)
        assert status == as_csv[0] and (found == as_csv[1] if status == 0 else "line " in found), name
