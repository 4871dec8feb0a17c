import numpy as np
import pandas as pd
import pytest
from scipy import stats

NAMES = ["=a", r"$\b$", "c d", "e"]


@pytest.fixture
def field(tmp_path):
    pd.DataFrame(np.eye(4), NAMES, NAMES).to_csv(tmp_path / "cov.csv")
    pd.DataFrame({"east": [1, 0, 1, 0], "$north": [1, 1, 0, 0]}, NAMES[::-1]).to_csv(tmp_path / "points.csv")


def test_sample_writes_labelled_draws_within_their_bounds(cli, field):
    done = cli("sample --cov cov.csv --lower 0.1,0,0,2 --n 4000 --points points.csv --json")
    draws, summary = (pd.read_csv(f"hisrd-output/{name}.csv") for name in ("draws", "sample"))
    assert done.status == 0 and done.json["effective_size"] == done.json["n"] == len(draws) == 4000
    assert list(draws) == ["'=a", *NAMES[1:]] and (draws >= [0.1, 0, 0, 2]).all(axis=None)
    assert summary.east.tolist() == [0, 1, 0, 1]
    assert abs(summary["mean"][3] - stats.truncnorm(2, np.inf).mean()) < 4 * summary.mean_stderr[3]
    assert cli("verify hisrd-output").status == 0


@pytest.mark.parametrize("points", ["", "--points points.csv"])
def test_excursions_write_a_labelled_table(cli, field, points):
    done = cli(f"excursions --cov cov.csv --mean 3,0,2,1 --level 0 --p 0.9 --json {points}")
    table = pd.read_csv("hisrd-output/excursions.csv")
    assert (
        done.status == 0
        and done.json["region_size"] == 2
        and table.name[table.region].tolist() == ["'=a", "c d"]
    )
    assert abs(table.function[1] - stats.norm.cdf([3, 0, 2, 1]).prod()) <= 4 * table.stderr[1]


def test_from_dated_measurements_to_where_they_stay_below_a_level(cli, root):
    done = cli(
        "excursions --x date --y nitrate --level 3 --side below --grid 60 --json --data",
        root / "examples" / "nitrate.csv",
    )
    table = pd.read_csv("hisrd-output/excursions.csv")
    assert done.status == 0 and table.date[0].startswith("2024-01-10") and "noise" in done.json["parameters"]
    assert 0 < table.region.sum() <= (table.marginal >= 0.95).sum() < 60


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("sample --cov cov.csv", "give --lower, --upper or both"),
        ("sample --cov cov.csv --lower 0 --n 0", "--n"),
        ("sample --cov cov.csv --lower 0 --n 100000000", "past the limit"),
        ("sample --cov cov.csv --lower 0 --points cov.csv", "one to three columns"),
        ("excursions --cov cov.csv --level 1,2,3", "--level"),
        ("excursions --cov cov.csv --level 0 --noise 1", "needs --data"),
        ("excursions --cov cov.csv --level 0 --data cov.csv", "does not go with --data"),
        ("optimize-gp --data cov.csv --x e --y f --monotone increasing", "needs --method condition"),
    ],
)
def test_a_bad_option_is_named(cli, field, tmp_path, command, cause):
    done = cli(command)
    assert done.status == 2 and cause in done.err and not (tmp_path / "hisrd-output").exists()
