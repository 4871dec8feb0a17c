import json
import shlex
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hisrd_experiments.problems.poisson import Poisson


@pytest.fixture
def eye(tmp_path):
    np.savetxt(tmp_path / "eye.txt", np.eye(3))


def test_probability_as_json_with_gradients(cli, eye, tmp_path):
    (tmp_path / "upper.csv").write_text("1;2;Inf")
    done = cli("probability --cov eye.txt --mean 0.5 --lower -inf --upper upper.csv --json --gradient g.csv")
    assert done.status == 0 and done.json["probability"] == pytest.approx(stats.norm.cdf([0.5, 1.5]).prod())
    assert list(done.json) == [
        "probability",
        "complement",
        "stderr",
        "n_samples",
        "method",
        "converged",
        "notes",
        "log_probability",
        "log_complement",
        "log_stderr",
        "gradient_sums",
    ]
    assert pd.read_csv("g.csv").upper[0] == pytest.approx(stats.norm.pdf(0.5) * stats.norm.cdf(1.5))


def test_probability_of_a_sum_under_the_t_law(cli, eye, tmp_path):
    (tmp_path / "A.txt").write_text("1 1 1")
    done = cli("probability --factor eye.txt --A A.txt --upper 3 --df 4 --json --gradient g.npz --wrt factor")
    assert done.json["probability"] == pytest.approx(stats.t.cdf(3**0.5, 4))
    assert np.load("g.npz")["factor"].shape == (3, 3)


def test_an_unconverged_probability_has_status_3(cli, root):
    done = cli(
        "probability --upper 1 --tol 1e-9 --max-samples 1e3 --json --cov", root / "examples" / "cov.csv"
    )
    assert done.status == 3 and done.json["converged"] is False and "warning: not converged" in done.err


def test_an_indefinite_matrix_is_named_with_its_file(cli, tmp_path):
    (tmp_path / "bad.csv").write_text("1,2\n2,1\n")
    done = cli("probability --cov bad.csv --upper 1")
    assert done.status == 2 and done.err.startswith(
        "hisrd: --cov bad.csv: not positive semidefinite: row 1, column 2"
    )


def test_an_input_is_never_overwritten(cli, eye):
    done = cli("probability --cov eye.txt --upper 1 --gradient eye.txt")
    assert done.status == 2 and (np.loadtxt("eye.txt") == np.eye(3)).all()


def test_band_writes_a_table_a_plot_and_a_record(cli, eye, tmp_path):
    done = cli("band --cov eye.txt --mean 10 --p 0.9 --json")
    c = stats.norm.ppf((1 + 0.9 ** (1 / 3)) / 2)
    assert abs(done.json["critical_value"] - c) < 4 * done.json["critical_value_stderr"] + 1e-9
    np.testing.assert_allclose(pd.read_csv("hisrd-output/band.csv").upper, 10 + done.json["critical_value"])
    assert (tmp_path / "hisrd-output" / "band.png").exists() and cli("verify hisrd-output").status == 0
    (tmp_path / "hisrd-output" / "band.csv").write_text("edited")
    assert "edited: band.csv" in cli("verify hisrd-output").out


def test_a_cost_curve_marks_its_infeasible_point(cli, tmp_path):
    done = cli("control --solve --grid 16 --p 0.66 --p 0.68 --p 0.95 --tol 5e-4 --json")
    assert done.status == 3 and [one["status"] for one in done.json] == ["optimal", "optimal", "infeasible"]
    assert done.json[0]["objective"] < done.json[1]["objective"] and "best probability reached" in done.err
    assert set(pd.read_csv("hisrd-output/control_p0.95.csv").status) == {"infeasible"}
    assert (tmp_path / "hisrd-output" / "control_cost.pdf").exists()


def test_control_with_files_and_box_limits(cli):
    pde = Poisson(12, scheme="second-order")
    np.savetxt("target.txt", 0.2 * pde.nodes[0].reshape(pde.shape))
    done = cli(
        "control --solve --p 0.3 --grid 12 --scheme second-order --json",
        *("--target", "target.txt", "--source", 1, "--control-upper", 2),
    )
    table = pd.read_csv("hisrd-output/control_p0.3.csv")
    assert done.status == 0 and table.control.max() == pytest.approx(2)
    np.testing.assert_allclose(pde.A @ table.mean_state, table.control + 1, atol=1e-6)
    J = 0.5 * pde.weights @ ((table.mean_state - 0.2 * table.x1) ** 2 + 1e-5 * table.control**2)
    assert done.json["objective"] == pytest.approx(J)


def test_observations_that_break_the_bound_are_infeasible(cli, root):
    done = cli(
        "optimize-gp --x date --y nitrate --lower 5 --grid 48 --json --data",
        root / "examples" / "nitrate.csv",
    )
    assert done.status == 3 and (done.json["status"], done.json["converged"]) == ("infeasible", False)
    assert done.json["left_out_lines"] == [7, 24] and "line 7, 24" in done.err
    assert pd.read_csv("hisrd-output/gp_prediction.csv").date[0].startswith("2024-01-10")


def test_three_inputs_with_awkward_names_and_a_file_of_points(cli):
    rng, names = np.random.default_rng(0), [r"$\bad{ price$", "=1+1", "a; rm -r"]
    data = pd.DataFrame(rng.random((30, 3)), columns=names)
    data.assign(mean=data.sum(axis=1) + rng.normal(0, 0.05, 30)).to_csv("data.csv")
    data[names[::-1]][:20].to_csv("points.csv", index=False)
    inputs = [word for name in names for word in ("--x", name)]
    done = cli(
        "optimize-gp --data data.csv --y mean --upper 9 --points points.csv --noise 0.05 --json", *inputs
    )
    table = pd.read_csv("hisrd-output/gp_prediction.csv")
    assert done.status == 0 and done.json["parameters"]["noise"] == pytest.approx(0.05)
    assert list(table)[:3] == [names[0], "'=1+1", names[2]]
    np.testing.assert_allclose(table["mean"], data.sum(axis=1)[:20], atol=0.15)
    assert set(names) <= set(
        shlex.split(pd.read_json("hisrd-output/gp_prediction.json", typ="series")["command"])
    )


def test_a_long_run_shows_progress_and_ctrl_c_prints_the_estimate(program, root, hears_ctrl_c):
    words = ["probability", "--cov", root / "examples" / "cov.csv", "--upper", "1"]
    words += ["--tol", "1e-10", "--max-time", "20", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*program, *words], **pipes) as process:
        assert "±" in next(line for line in process.stderr if "s left" in line)
        process.send_signal(signal.SIGINT)
        out, errors = process.communicate(timeout=60)
    assert process.returncode == 130 and "warning: not converged: interrupted" in errors
    assert json.loads(out)["converged"] is False and json.loads(out)["stderr"] < 1e-3


_DROPPING = """
import time, hisrd_cli.main as m

class Dropping:
    def __init__(self, error):
        self.error = error

    def __del__(self):
        raise self.error

def command():
    Dropping(ValueError)
    Dropping(KeyboardInterrupt)
    for _ in range(2000):
        time.sleep(0.01)

m._OWN["compile"] = command
m.main()
"""


def test_a_ctrl_c_that_a_callback_drops_still_ends_the_command(program, hears_ctrl_c):
    done = subprocess.run([program[0], "-c", _DROPPING, "compile"], capture_output=True, text=True)
    assert done.returncode == 130 and "KeyboardInterrupt" not in done.stderr
    assert "ValueError" in done.stderr  # Any other is reported as usual.


def test_a_probability_too_small_for_a_float_is_printed_as_a_power_of_ten(cli, tmp_path):
    (tmp_path / "one.txt").write_text("1")
    assert "3.6558935409" in (text := cli("probability --cov one.txt --lower 40").out) and "e-350" in text
    done = cli("probability --cov one.txt --upper 40 --rtol 1e-6 --json --gradient g.csv")
    assert done.json["log_complement"] == pytest.approx(stats.norm.logsf(40)) and done.json["converged"]
    assert pd.read_csv("g.csv").log_complement_by_upper[0] == pytest.approx(-40.025, abs=0.01)
