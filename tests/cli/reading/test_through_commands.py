"""Users' files and typed values, through the commands."""

import bz2
import gzip
import io
import json
import lzma
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io as formats
from scipy import sparse, stats

INPUTS = Path(__file__).parent / "inputs"
CORRELATIONS = pd.read_csv(INPUTS / "corr_with_sd_column.csv", index_col=0).drop(columns="SD")
TABLE = "name_mean_lower_upper.csv"


@pytest.fixture(autouse=True)
def inputs(tmp_path):
    shutil.copytree(INPUTS, tmp_path, dirs_exist_ok=True)


def assert_gives(done, value):
    assert done.status == 0, done.err
    assert abs(done.json["probability"] - value) < 4 * done.json["stderr"] + 1e-5


@pytest.mark.parametrize(
    ("options", "value"),
    [
        ("--cov cov_labelled.csv --mean mean_other_order.csv --upper upper.csv", 0.92385),
        ("--cov cov_labelled.csv --mean mean.csv --upper upper_other_order.csv", 0.92385),
        ("--cov corr_with_sd_column.csv --upper 3", 0.75584),
        ("--cov corr_lower_blank.csv --sd corr_with_sd_column.csv --upper 3", 0.75584),
        ("--cov corr_lower_ragged.txt --sd 1.7,0.9,3.2,2.4 --upper 3", 0.75584),
        ("--factor octave_identity.mat --upper 1", 0.59556),
        ("--factor diagonal.mtx --upper 1", 0.78217),
        *((f"--cov {path.name} --upper 2", 0.92385) for path in sorted(INPUTS.glob("corr_[lnr]*"))),
        ("--cov cov_excel.xlsx --upper 3", 0.67144),
        ("--cov cov_labelled.csv.gz --upper 3", 0.67144),
        ("--cov variances.csv --upper 3", 0.60638),
        ("--cov variances.csv:variance --upper 3", 0.60638),
        (f"--cov cov_labelled.csv --mean {TABLE} --lower {TABLE} --upper {TABLE}", 0.84860),
        (f"--cov cov_labelled.csv --mean {TABLE}:mean --lower {TABLE}:lower --upper {TABLE}:upper", 0.84860),
        ("--cov cov_labelled.csv --mean 0,1,2,3 --lower -2,-3,-4,-5 --upper 2;5,0;8;11", 0.84860),
    ],
)
def test_the_right_value(cli, options, value):
    assert_gives(cli(f"probability --json --tol 2e-5 {options}"), value)


@pytest.mark.parametrize("decimals", [3, 4])
def test_a_rounded_singular_matrix_is_repaired_with_a_note(cli, decimals):
    done = cli(f"probability --json --cov tukey_unequal_{decimals}dp.csv --lower -2.728 --upper 2.728")
    assert abs(done.json["probability"] - 0.9506) < 4 * done.json["stderr"] + 5e-5
    assert f"note: --cov: read as rounded to {decimals} decimals" in done.err and "at most" in done.err


def saved(save, value, **options):
    content = io.BytesIO()
    save(content, value, **options)
    return content.getvalue()


def workbook(**sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name, startrow=2, startcol=1)
    return content.getvalue()


C, SHUFFLED = CORRELATIONS.to_numpy(), CORRELATIONS.iloc[[2, 0, 3, 1]]
ABOVE = np.triu(np.ones((4, 4), bool))
NUMBERED = pd.DataFrame(C, [30, 10, 40, 20], [30, 10, 40, 20])
SAME_CORRELATIONS = {
    "rows in another order": SHUFFLED.to_csv(),
    "numbers as names": NUMBERED.iloc[::-1].rename_axis("gauge").to_csv(),
    "upper triangle": CORRELATIONS.where(ABOVE).to_csv(),
    "ragged upper triangle": "1 .5 .3 .2\n1 .4 .1\n1 .6\n1\n",
    "triangle filled with NA": CORRELATIONS.where(ABOVE.T).to_csv(na_rep="NA", sep=";", decimal=","),
    "numbered triangle": pd.DataFrame(C).where(ABOVE.T).to_csv(),
    "triangle after M and SD": "v,M,SD,a,b,c,d\na,0,1,1\nb,0,1,.5,1\nc,0,1,.3,.4,1\nd,0,1,.2,.1,.6,1",
    "a row of deviations": CORRELATIONS.to_csv() + "Std. Deviation,1,1,1,1\n",
    "Stata, wrapped": (
        "  | a b\n--+----\na | 1\nb | .5 1\nc | .3 .4\nd | .2 .1\n\n  | c d\n--+----\nc | 1\nd | .6 1\n"
    ),
    "pandas, wrapped": CORRELATIONS.to_string(line_width=24),
    "NumPy, wrapped": np.array2string(C, max_line_width=12),
    "NumPy, float32": repr(C.astype(np.float32)),
    "JSON": json.dumps(C.tolist(), indent=1),
    "MATLAB": "R = [1 .5 .3 .2; .5 1 .4 .1; .3 .4 1 .6; .2 .1 .6 1];",
    "bzip2": bz2.compress(SHUFFLED.to_csv().encode()),
    "bzip2 at level 1": bz2.compress(SHUFFLED.to_csv().encode(), 1),
    "xz": lzma.compress(SHUFFLED.to_csv().encode()),
    "packed npy": gzip.compress(saved(np.save, C)),
    "dense Matrix Market": saved(formats.mmwrite, C),
    "packed Matrix Market": gzip.compress(saved(formats.mmwrite, sparse.coo_array(C), symmetry="symmetric")),
    "Octave": "# name: n\n# type: scalar\n4\n\n# name: cov\n# type: matrix\n# rows: 4\n# columns: 4\n"
    + saved(np.savetxt, C).decode(),
    "workbook": workbook(remarks=pd.DataFrame({"a": ["b"]}), Cov=SHUFFLED),
}


def write(content, name="given"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


@pytest.mark.parametrize("form", SAME_CORRELATIONS)
def test_other_forms_of_one_matrix(cli, form):
    write(SAME_CORRELATIONS[form])
    assert_gives(cli("probability --json --cov given --upper 2"), 0.92385)


@pytest.mark.parametrize(
    "content",
    [
        "unit,name,upper,remark\nkg,bmi,11,\nm,age,8,fixed\nkg,weight,2,\nm,height,5,\n",
        "bmi,age,weight,height\n11,8,2,5\n",
        ",bmi,age,weight,height\nlower,0,0,0,0\nupper,11,8,2,5\n",
        "# bmi age weight height\n11 8 2 5\n",
        '"x"\n"BMI" 11\n"Age" 8\n"Weight" 2\n"Height" 5\n',
        "bmi age \n 11   8 \n".replace("bmi age", "bmi age weight height").replace("8", "8 2 5"),
        "[1] 2 5\n[3] 8 11\n",
        "lower,upper\n0,2\n1,5\n2,8\n3,11\n",
        workbook(
            limits=pd.DataFrame({"lower": 0, "upper": [11, 8, 2, 5]}, ["bmi", "age", "weight", "height"])
        ),
    ],
    ids=range(9),
)
def test_other_forms_of_one_vector(cli, content):
    write(content)
    assert_gives(cli("probability --json --cov cov_labelled.csv --mean mean.csv --upper given"), 0.92385)


@pytest.mark.parametrize(
    ("option", "content", "cause"),
    [
        ("--cov", ",scale,a,b\na,2,1,0\nb,3,0,1\n", "'scale' beside them"),
        ("--cov", "scale,a,b,c\n1,1,0,0\n2,0,1,0\n3,0,0,1\n", "'scale' beside them"),
        ("--cov", "0.5\n0.3 0.9\n0.2 0.1 0.6\n", "may lack its diagonal"),
        ("--cov", "1 .5 .3\n.5 1 .4\n.3 .4\n", "line 3"),
        ("--cov", "sd\n1\n2\n3\n", "holds standard deviations"),
        ("--cov", "   1.0e+03 *\n\n 1.0 0.5 0.1\n 0.5 1.0 0.1\n 0.1 0.1 1.0\n", "line 1"),
        ("--cov", "[[1. 0. ... 0.]\n [0. 1. ... 0.]]", "left out"),
        ("--cov", ",a,b\nb,1,0\nc,0,1\n", "match only in part"),
        ("--cov", "%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 2,5\n", "line 3"),
        ("--cov", "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 2\n", "not valid"),
        ("--cov", "%%MatrixMarket matrix coordinate real general\n99999 99999 1\n1 1 2\n", "past the limit"),
        ("--cov", "%%MatrixMarket matrix array real symmetric\n3 3\n4\n1\n0\n5\n", "6 entries, but has 4"),
        ("--cov", "%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1\n", "needs 3 numbers"),
        ("--cov", workbook(a=pd.DataFrame({"x": ["=1+1"]})), "cell C4 of sheet 'a' is a formula"),
        ("--cov", gzip.compress(b"1,0\n0,1\n" * 99)[:30], "damaged"),
        ("--cov", workbook(a=CORRELATIONS, b=CORRELATIONS), "choose one as given:NAME"),
        ("--factor", "# name: p\n# type: permutation matrix\n# size: 2\n# orient: c\n2\n1\n", "-v7"),
        ("--factor", "3 3 3\n1 1 0.5\n2 2 0.7\n3 3 0.9\n", "looks like a size"),
        ("--factor", "3 2\n1 0.5\n2 0.7\n0 0.9\n", "looks like a size"),
        ("--factor", "Loadings\n1 0.5\n2 0.7\n3 0.9\n", "could be row numbers"),
        ("--cov cov_labelled.csv --lower", "low,high\n0,5.5\n1,6\n2,7\n3,9\n", "choose one as given:COLUMN"),
        ("--cov cov_labelled.csv --lower", "age,-2\n", "match only in part"),
        ("--cov cov_labelled.csv --lower", "age,0\nheight,0\nweight,0\nBMI2,0\n", "'BMI2' only in --lower"),
        ("--cov cov_labelled.csv --lower", "age,9\nheight,0\nweight,0\nbmi,0\n", "entry 'age' is 9"),
        ("--cov cov_labelled.csv --sd", "2", "beside --sd it must hold correlations"),
        ("--cov corr_with_sd_column.csv --sd", "2", "also a column"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_could_be_misread_is_refused(cli, option, content, cause):
    write(content)
    done = cli(f"probability --upper 3 {option} given")
    assert done.status == 2 and cause in done.err and done.err.count("\n") == 1, done.err


def test_numbers_headed_id_are_names_and_not_loadings(cli):
    write("id,f1\n305,1.5\n101,1.5\n")
    assert_gives(cli("probability --json --factor given --upper 3"), stats.norm.cdf(2))


@pytest.mark.parametrize("typed", ["1,5", "1,000,000", "2,05"])
def test_typed_commas_that_could_be_one_number_are_refused(cli, typed):
    write("1 0\n0 1\n")
    done = cli("probability --cov given --upper", typed)
    assert done.status == 2 and "could be one number" in done.err
    for clear in ("[1,5]", "1, 5", "1.0,5", "1 5"):
        assert_gives(cli("probability --json --cov given --upper", clear), stats.norm.cdf([1, 5]).prod())


def test_a_column_that_is_not_there_is_named(cli):
    done = cli(f"probability --cov cov_labelled.csv --upper {TABLE}:limit")
    assert done.status == 2 and "no column 'limit'; its columns are 'mean', 'lower', 'upper'" in done.err


def test_names_that_match_in_place_give_a_warning(cli):
    write("weight,2\nheight,5\nage,8\nBMI2,11\n")
    done = cli("probability --json --cov cov_labelled.csv --mean mean.csv --upper given")
    assert_gives(done, 0.92385)
    assert done.err.splitlines()[-1].startswith("warning: --upper: its names match only in part")


def test_names_reach_gradient_files_and_the_band(cli):
    names = ["=a", r"$\b$", "c d"]
    pd.DataFrame(np.diag([1.0, 4, 9]), names, names).to_csv("cov.csv")
    pd.Series([9.0, 8, 0], names[::-1], name="upper").to_csv("limits.csv")
    for kind in ("csv", "npz", "mat"):
        assert (
            cli(f"probability --json --cov cov.csv --upper limits.csv --gradient g.{kind}").json["names"]
            == names
        )
    table = pd.read_csv("g.csv", index_col="name")
    assert table.upper["'=a"] == pytest.approx(stats.norm.pdf(0) * stats.norm.cdf([4, 3]).prod())
    assert (
        np.load("g.npz")["names"].tolist()
        == formats.loadmat("g.mat", squeeze_me=True)["names"].tolist()
        == names
    )
    assert cli("band --cov cov.csv").status == 0
    assert pd.read_csv("hisrd-output/band.csv", index_col="name").sd["c d"] == 3


def test_two_digit_years_stay_in_one_series(cli):
    done = cli("optimize-gp --data two_digit_years.csv --x date --y flow --lower -5 --grid 8")
    dates = pd.read_csv("hisrd-output/gp_prediction.csv").date
    assert (dates.iloc[0][:4], dates.iloc[-1][:4]) == ("1974", "1979") and "1974 to 1979" in done.err


def test_messages_name_flags(cli, root):
    done = cli("probability --upper 1 --tol 1e-9 --max-samples 1e3 --cov", root / "examples" / "cov.csv")
    assert "raise --max-samples or --max-time" in done.err and "`" not in done.err


WAVES = "--kernel matern32 --length-scale 0.5 --sigma 0.3 --upper 2.6"
SITES = "--kernel exponential --length-scale 15"


@pytest.mark.parametrize(
    ("options", "value", "said"),
    [
        (f"{WAVES} --points waves.csv --mean waves.csv:height", 0.8459, "24 × 1 for --points, column 'time'"),
        (f"{WAVES} --points waves.csv --mean waves.csv", 0.8459, "24 numbers for --mean, column 'height'"),
        (f"{SITES} --upper 2 --points sites_with_height.csv:x_km,y_km", 0.8231, "columns 'x_km' 'y_km',"),
        (f"{SITES} --upper 2 --points sites_with_height.csv", 0.7651, "'height_m' for coordinates"),
        (f"{SITES} --upper 2 --points sites_lat_lon.csv", 0.9649, "25 times the extent"),
        (
            f"{SITES} --upper sites_lat_lon.csv:limit --points sites_lat_lon.csv",
            0.9649,
            "latitude and longitude",
        ),
    ],
)
def test_points_and_what_is_said_of_them(cli, options, value, said):
    """The values are those of plain Monte Carlo, to 3e-4."""
    done = cli(f"probability --json {options}")
    assert abs(done.json["probability"] - value) < 4 * np.hypot(3e-4, done.json["stderr"])
    assert said in done.err and sum(line.startswith("read ") for line in done.err.splitlines()) == 1


@pytest.mark.parametrize("places", ["--points waves.csv", "--points waves.csv:time", "--axis times.csv"])
def test_dates_stay_dates_in_the_output(cli, places):
    pd.read_csv("waves.csv").time.to_csv("times.csv", index=False)
    done = cli(f"band --kernel matern32 --length-scale 0.5 --tol 0.01 --mean waves.csv {places}")
    assert done.status == 0, done.err
    assert pd.read_csv("hisrd-output/band.csv").iloc[1, 1] == "2026-03-01 06:00:00"
