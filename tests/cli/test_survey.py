"""From a survey to its map, and from estimates to their table."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hisrd_output.cells import as_cells, cell_size

MAP = "excursions --data survey.csv --x lon,lat --y lead --tol 0.01 --json"
OWN = "--kernel exponential --length-scale 40 --sigma 1 --nugget 0.1"


@pytest.fixture
def survey(tmp_path):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([[10], [60]], [[12], [61]], (2, 80))
    logs = 2 * np.sin(3 * lon) + np.cos(5 * lat) + 0.4 * rng.standard_normal(80)
    table = pd.DataFrame({"lon": lon, "lat": lat, "lead": np.exp(logs), "logs": logs})
    table.to_csv(tmp_path / "survey.csv", index=False)
    return table


def written():
    return pd.read_csv("hisrd-output/excursions.csv")


def test_log_maps_the_logarithm_and_reports_in_the_users_units(cli, survey):
    assert "try --log" in cli(f"{MAP} --level 2 --grid 5").err
    done, table = cli(f"{MAP} --level 2 --grid 9,7 --log"), written()
    assert done.status == 0 and "not Gaussian" not in done.err and "give --geographic" in done.err
    cli(MAP.replace("lead", "logs"), "--level", np.log(2), "--grid", "9,7")
    of_logs = written()
    assert (table.lon.nunique(), table.lat.nunique()) == (9, 7)
    assert np.allclose(table.marginal, of_logs.marginal, atol=1e-4)
    assert np.allclose(
        table["mean"], stats.lognorm.mean(of_logs.sd, scale=np.exp(of_logs["mean"])), rtol=1e-4
    )
    assert 0.75 < done.json["leave_one_out"]["coverage"] <= 1


def test_own_parameters_on_the_globe_give_the_kriged_mean_and_an_area_in_km(cli, survey):
    done = cli(f"{MAP} {OWN} --log --geographic --level 1e-9 --domain 10,14 --domain 60,61 --grid 5,3")
    table = written()

    def cov(first, second):
        (a, b), (c, d) = (np.radians(one[["lat", "lon"]].to_numpy().T) for one in (first, second))
        haversine = (
            np.sin((a[:, None] - c) / 2) ** 2
            + np.outer(np.cos(a), np.cos(c)) * np.sin((b[:, None] - d) / 2) ** 2
        )
        return np.exp(-2 * 6371 * np.sqrt(haversine) / 40)

    weights = np.linalg.solve(cov(survey, survey) + 0.01 * np.eye(80), survey.logs - survey.logs.mean())
    assert np.allclose(table.log_mean, survey.logs.mean() + cov(table, survey) @ weights, atol=1e-6)
    assert table.extrapolated[table.lon > 12.5].all() and not table.extrapolated[table.lon == 11].any()
    area = 6371**2 * np.radians(5) * np.diff(np.sin(np.radians([59.75, 61.25])))[0]
    assert done.json["region_area"] == pytest.approx(area, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--level 1 --grid 3,4,5", "one for each of the 2 inputs"),
        ("--level 1 --grid 5000", "at most 4,194,304"),
        ("--level 0 --log", "must be positive beside --log"),
        ("--level 1 --log --y logs", "--log needs positive values"),
        ("--level 1 --nugget 1 --noise 1", "give one of the two"),
        ("--level 1 --nugget -1", "--nugget"),
        ("--level 1 --kernel matern", "--smoothness"),
    ],
)
def test_a_bad_option_of_a_survey_is_named(cli, survey, options, cause):
    done = cli(f"{MAP} {options}")
    assert done.status == 2 and cause in done.err


def test_a_thin_mask_of_a_coarsely_printed_grid_is_drawn_as_cells():
    x, y = (mesh.ravel() for mesh in np.meshgrid(np.arange(300) * 10 / 3, np.arange(400) * 2.0))
    river = np.abs(x - y) < 12
    assert cell_size(x[river].round(1), y[river]) == pytest.approx(20 / 3, rel=1e-3)
    scattered = np.random.default_rng(0).random((2, 2000))
    assert cell_size(*scattered) is None and as_cells(*scattered) and not as_cells(*scattered[:, :100])


def test_the_bands_table_has_p_values(cli):
    cli("band --kernel spherical --axis 0:3:3 --mean 1,2,3")
    table = pd.read_csv("hisrd-output/band.csv")
    known = 1 - (1 - 2 * stats.norm.sf([1, 2, 3])) ** 3
    assert (np.abs(table.p_value - known) <= 4 * table.p_value_stderr).all()


def test_the_gradient_file_starts_with_the_names_and_has_the_kernels_parameters(cli, tmp_path):
    (tmp_path / "points.csv").write_text("name,x\nA,0\nB,100\n")
    done = cli(
        "probability --kernel matern --smoothness 1 --points points.csv --upper 1 --gradient g.csv",
        "--wrt",
        "upper,sigma",
    )
    table = pd.read_csv("g.csv")
    assert (
        table.columns[0] == "name" and table.by_upper.equals(table.upper) and "gradient by sigma" in done.out
    )
    assert table.by_sigma[0] == pytest.approx(-2 * stats.norm.pdf(1) * stats.norm.cdf(1))


def test_the_command_takes_a_noncentrality(cli):
    done = cli("probability --kernel matern32 --axis 0:0:1 --upper 3 --df 10 --noncentrality 2 --json")
    assert abs(done.json["probability"] - stats.nct.cdf(3, 10, 2)) <= 4 * done.json["stderr"]
