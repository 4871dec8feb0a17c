import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse, special, stats

import hisrd
from benchmarks.cases import chain_precision


def test_a_sparse_precision_past_the_dense_limit_reads_from_every_format(cli):
    precision = chain_precision(12_100, 0.5)
    io.mmwrite("q.mtx", precision, symmetry="symmetric")
    sparse.save_npz("q.npz", precision)
    io.savemat("q.mat", {"Q": precision.tocsc()})
    upper = np.where(np.arange(12_100) == 7, 1.0, np.inf)
    np.save("upper.npy", upper)
    for name in ("q.mtx", "q.npz", "q.mat"):
        found = cli("probability --upper upper.npy --json --precision", name).json
        assert found["probability"] == pytest.approx(special.ndtr(1))


def test_a_raster_on_a_grid_gives_the_librarys_result_and_tables_with_coordinates(cli):
    x, y = np.linspace(0, 2, 5), np.linspace(0, 1, 4)
    mean = 3 * np.sin(x)[:, None] + y
    np.savetxt("mean.csv", mean, delimiter=",")
    pd.DataFrame(mean, x, y).T.to_csv("turned.csv")
    field = "--kernel matern32 --length-scale 0.5,0.25 --sigma 2 --nugget 0.1 --axis 0:2:5 --axis 0:1:4"
    given = {"kernel": "matern32", "length_scale": [0.5, 0.25], "sigma": 2, "nugget": 0.1, "points": (x, y)}
    expected = hisrd.probability(**given, mean=mean, upper=6, tol=1e-3, gradient=True, seed=0)
    for name in ("mean.csv", "turned.csv"):
        found = cli(f"probability {field} --mean {name} --upper 6 --tol 1e-3 --gradient g.csv --json").json
        assert found["probability"] == pytest.approx(expected.probability)
        assert found["gradient_sums"]["upper"] == pytest.approx(expected.gradient_sum("upper"))
    for command in ("band --tol 1e-2", "sample --upper 6 --n 5", "excursions --level -3"):
        assert cli(f"{command} {field} --mean mean.csv").status == 0
    table = pd.read_csv("hisrd-output/band.csv")
    np.testing.assert_allclose(table["mean"], 3 * np.sin(table["x"]) + table["y"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--kernel exponential", "needs --points FILE, or --axis"),
        ("--kernel exponential --axis 0,1,5", "neither START:STOP:COUNT nor a file"),
        ("--kernel exponential --axis 0:1:1e9", "past the limit"),
        ("--kernel exponential --axis 0:1:5 --points c.csv", "does not go with --axis"),
        ("--cov c.csv --sigma 2", "--sigma: needs --kernel"),
        ("--cov c.csv --precision c.csv", "exactly one of"),
        ("--precision triplets.csv", "save it as Matrix Market"),
        ("--cov c.csv --jobs 0", "--jobs: must be from 1"),
    ],
)
def test_options_that_do_not_fit_are_refused(cli, tmp_path, options, message):
    (tmp_path / "c.csv").write_text("1,0.5\n0.5,1\n")
    (tmp_path / "triplets.csv").write_text("1,1,2.5\n2,2,2.5\n1,2,0.5\n2,1,0.5\n")
    done = cli(f"probability --upper 1 {options}")
    assert done.status == 2 and message in done.err


@pytest.mark.parametrize(
    "table",
    [
        "upper_1,upper_2,rho\n1,0.25,0.5",
        "Upper[b];Upper[a];sd a;sd b;cor(a, b)\n0,5;1;1;2;0,5",
        "upper2,upper1,mean1,mean2,cov11,cov21,cov22\n0.5,2,1,0,1,1,4",
        "upper,mean_x,mean_y,var_x,var_y,cov_x_y\n1,0,0.5,1,4,1",
    ],
)
def test_a_table_of_problems_can_be_headed_in_many_ways(cli, tmp_path, table):
    (tmp_path / "t.csv").write_text(table + "\n")
    assert cli("probabilities --table t.csv").status == 0
    expected = stats.multivariate_normal.cdf([1, 0.25], cov=[[1, 0.5], [0.5, 1]])
    assert pd.read_csv("hisrd-output/probabilities.csv")["probability"].tolist() == [pytest.approx(expected)]


def test_rows_share_a_named_covariance_and_keep_their_other_columns(cli, tmp_path):
    (tmp_path / "c.csv").write_text(",a,b\na,1,0\nb,0,4\n")
    (tmp_path / "t.csv").write_text("id,upper_b,upper_a\n=x,2,Inf\n007,Inf,2\n")
    done = cli("probabilities --table t.csv --cov c.csv --lower -100 --jobs 2")
    answers = pd.read_csv("hisrd-output/probabilities.csv", dtype={"id": str})
    assert done.status == 0 and answers["id"].tolist() == ["'=x", "007"]
    np.testing.assert_allclose(answers["probability"], special.ndtr([1, 2]))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("upper_1,upper_2,rho\n1,1,0.5\n1,1,1.5", "t.csv: line 3, cov: not positive semidefinite"),
        ("upper_1,upper_2,rho\n1,,0.5", "line 2, column 'upper_2' is empty"),
        ("upper_1,upper_2,mean_1,rho\n1,1,0,0.5", "but not mean_2"),
        ("upper_1,upper_2\n1,1", "has no column cor_1_2"),
        ("upper_1,upper_2,rho,cor_1_3\n1,1,0,0", "'cor_1_3' names none of the variables"),
        ("upper_1,upper_2,cor_1_2,cor_2_1\n1,1,0,0.5", "two values for cor_1_2"),
        ("upper_1,upper_2,sd,rho\n1,1,-1,0", "negative sd"),
        ("mean_1,mean_2,rho\n1,1,0", "no column for lower or upper"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(cli, tmp_path, table, message):
    (tmp_path / "t.csv").write_text(table + "\n")
    done = cli("probabilities --table t.csv")
    assert done.status == 2 and message in done.err and not (tmp_path / "hisrd-output").exists()
