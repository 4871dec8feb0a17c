"""A later release may add to what an earlier one offered, and may change none of it."""

import json
import runpy
from pathlib import Path

import pandas as pd
import pytest

import hisrd

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}
NOW = runpy.run_path(HERE / "interface.py")["described"]()

ESTIMATE = {"probability", "complement", "stderr", "n_samples", "method", "converged", "notes"}
SOLUTION = {"objective", "probability", "stderr", "converged", "status", "message", "iterations"}
LOGARITHMS = {"log_probability", "log_complement", "log_stderr"}


def released(kind):
    """Each thing of this kind in each release, as it was then and as it is now."""
    return pytest.mark.parametrize(
        ("old", "new"),
        [
            pytest.param(old, NOW[kind].get(name), id=f"{release} {name}")
            for release, interface in RELEASES.items()
            for name, old in interface[kind].items()
        ],
    )


@released("functions")
def test_functions_keep_their_arguments_and_defaults(old, new):
    assert [one for one in old if one not in new] == []
    assert [one for one in new if one not in old and one[2] == "required"] == []


@released("results")
def test_results_keep_their_fields_in_order(old, new):
    assert new[: len(old)] == old
    assert [one for one in new[len(old) :] if one[2] == "required"] == []


@released("errors")
def test_errors_are_caught_as_before(old, new):
    assert set(old) <= set(new)


def test_an_input_error_keeps_its_attributes():
    error = hisrd.InputError("cov", "why")
    assert (error.argument, error.cause) == ("cov", "why")


@released("commands")
def test_commands_keep_their_flags(old, new):
    for flag, was in old.items():
        assert set(was["choices"]) <= set(new[flag]["choices"]), flag
        assert new[flag] | {"choices": was["choices"]} == was, flag
    assert [flag for flag in new if flag not in old and new[flag]["required"]] == []


@pytest.mark.parametrize(
    ("command", "keys", "tables"),
    [
        (
            "probability --cov examples/cov.csv --upper 3 --gradient g.csv",
            ESTIMATE | LOGARITHMS | {"gradient_sums"},
            {"g.csv": "mean mean_stderr lower lower_stderr upper upper_stderr"},
        ),
        (
            "band --cov examples/cov.csv --tol 1e-3",
            ESTIMATE | {"critical_value", "critical_value_stderr"},
            {"hisrd-output/band.csv": "index mean sd lower upper converged"},
        ),
        (
            "probabilities --table examples/problems.csv --rtol 0.01",
            {"problems", "largest_stderr", "converged", "notes"},
            {
                "hisrd-output/probabilities.csv": (
                    "line id probability complement stderr log_probability log_complement log_stderr "
                    "n_samples method converged"
                )
            },
        ),
        (
            "sample --cov examples/cov.csv --upper 3 --n 20",
            {"effective_size", "method", "converged", "notes", "n"},
            {"hisrd-output/sample.csv": "index name mean mean_stderr sd q05 median q95 converged"},
        ),
        (
            "excursions --cov examples/cov.csv --level -3 --tol 0.01",
            {"probability", "n_samples", "method", "converged", "points", "region_size", "largest_stderr"},
            {"hisrd-output/excursions.csv": "index name marginal function stderr region converged"},
        ),
        (
            "control --solve --p 0.3 --grid 8",
            SOLUTION | {"p", "noise_cost"},
            {"hisrd-output/control_p0.3.csv": "x1 x2 control mean_state sd risk status"},
        ),
        (
            "optimize-gp --data examples/nitrate.csv --x date --y nitrate --lower -50 --grid 16",
            SOLUTION | {"parameters", "fit_tolerance", "unconstrained", "left_out_lines", "notes"},
            {
                "hisrd-output/gp_prediction.csv": (
                    "date mean sd risk unconstrained_mean unconstrained_sd status"
                ),
                "hisrd-output/gp_parameters.csv": "quantity constrained unconstrained",
            },
        ),
    ],
    ids=["probability", "band", "probabilities", "sample", "excursions", "control", "optimize-gp"],
)
def test_commands_keep_their_json_keys_and_columns(cli, root, command, keys, tables):
    words = [root / word if word.startswith("examples/") else word for word in command.split()]
    done = cli("", *words, "--json")
    assert done.status == 0 and keys <= set(done.json)
    for path, columns in tables.items():
        found = list(pd.read_csv(path))
        found = found[1:] if found[0] == "name" else found  # A gradient file starts with the names, if any.
        assert found[: len(columns.split())] == columns.split()
