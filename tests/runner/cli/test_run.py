"""`fieldmesh run` and `fieldmesh example`, as a user meets them."""

import csv
import json

import numpy as np
import oracle
import pytest

KERNEL, NOISE = {"family": "wendland", "variance": 2.0, "support": 3.0}, {"variance": 0.1}
CONFIG = """
[data]
readings = "readings.csv"
[kernel]
family = "wendland"
variance = 2.0
support = 3.0
[noise]
variance = 0.1
[predict]
points = "points.csv"
"""


@pytest.fixture
def site(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/run.toml").write_text(CONFIG)
    (tmp_path / "site/readings.csv").write_text(
        "sensor,x,y,value\na,0,0,1\na,0,0,2\nb,1,0,3\nc,0,2,0.5\nd,9,9,4\n"
    )
    (tmp_path / "site/points.csv").write_text("x,y\n5,5\n0.5,0.5\n0,0\n")
    return tmp_path / "site"


def table(path):
    with path.open(newline="") as file:
        return {name: column for name, *column in zip(*csv.reader(file), strict=True)}


def test_it_writes_the_four_files_and_a_summary(cli, site, tmp_path):
    done = cli("run", "site/run.toml", "--out", "result")
    assert (done.returncode, "Traceback" in done.stderr) == (0, False)
    assert "Converged: 4 sensors, 4 agents" in done.stdout and "intercept" in done.stdout

    field, sensors = (table(tmp_path / "result" / name) for name in ("field.csv", "sensors.csv"))
    assert list(field) == [
        "x",
        "y",
        "prior_mean",
        "mean",
        "std",
        "std_plugin",
        "std_reading",
        "lower",
        "upper",
        "median",
        "reading_lower",
        "reading_upper",
    ]
    assert list(sensors)[:9] == ["sensor", "x", "y", "count", "average", "mu", "z_ml", "mean", "std"]
    positions, points = [[0, 0], [1, 0], [0, 2], [9, 9]], [[5, 5], [0.5, 0.5], [0, 0]]
    expected = oracle.krige(KERNEL, NOISE, positions, [[1, 2], 3, 0.5, 4], points)
    np.testing.assert_allclose(np.array(field["upper"], float), expected.mean + 1.96 * expected.std)
    np.testing.assert_allclose(np.array(sensors["z_ml"], float), expected.z)
    summary = json.loads((tmp_path / "result/summary.json").read_text())
    assert summary["hyperparameters"] == {"intercept": pytest.approx(expected.gamma[0])}
    assert (summary["format"], summary["kernel"], summary["noise"]) == (1, KERNEL, NOISE | {"nugget": 0})
    assert min(summary[key] for key in ("rounds", "messages", "bytes")) > 0
    assert (tmp_path / "result/field.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("data.readings=nothing.csv", ["nothing.csv"]),
        ("kernel.suport=3", ["run.toml", '"suport"', 'Did you mean "support"']),
        ("noise.variance=-1", ["run.toml", "noise.variance", "-1"]),
        ('mean.covariates=["sqrt(dsit)"]', ['"dsit"']),
        ("data.readings=spoilt.csv", ["spoilt.csv", "line 3", '"n/d"']),
        ("network.radio_range=2", ["2 pieces", "[a, b, c], [d]", "11.41"]),
    ],
)
def test_bad_input_gives_status_2_and_one_message(cli, site, setting, words):
    (site / "spoilt.csv").write_text("x,y,value\n0,0,1\n1,1,n/d\n2,2,3\n")
    done = cli("run", "site/run.toml", "--set", setting)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert all(word in done.stderr for word in words), done.stderr


@pytest.mark.parametrize(("out", "words"), [("site", "is an input"), ("site/run.toml/out", "is a file")])
def test_an_unsuitable_output_folder_is_refused_and_no_input_is_replaced(cli, site, out, words):
    (site / "points.csv").rename(site / "field.csv")
    done = cli("run", "site/run.toml", "--set", "predict.points=field.csv", "--out", out)
    assert done.returncode == 2 and words in done.stderr
    assert (site / "field.csv").read_text().startswith("x,y\n5,5")


def test_a_run_that_did_not_converge_says_so_and_exits_1(cli, tmp_path):
    (tmp_path / "hard.toml").write_text(
        'synthetic = { truth = "sin(9 * x) * y", sensors = 300, bounds = [[0, 1], [0, 1]] }\n'
        'kernel = { family = "melkumyan", variance = 1, support = 3 }\n'
        "noise.variance = 1e-9\nsolver.iterations = 2\nnetwork.agents = 2\n"
    )
    done = cli("run", "hard.toml", "--no-plot")
    assert done.returncode == 1 and "did not converge" in done.stderr and "solver.iterations" in done.stdout
    assert json.loads((tmp_path / "out/summary.json").read_text())["converged"] is False


def test_examples_are_listed_and_never_overwrite_a_users_file(cli, tmp_path):
    assert {"temperature", "spline", "meadow"} <= {
        line.split()[0] for line in cli("example").stdout.splitlines()
    }
    assert 'Did you mean "spline"' in cli("example", "splin").stderr
    (tmp_path / "spline.toml").write_text("mine")
    assert cli("example", "spline").returncode == 2
    assert (tmp_path / "spline.toml").read_text() == "mine"
