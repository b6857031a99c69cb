"""A kept field gives the run's own numbers, and its file opens again."""

import copy
import csv
import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from fieldmesh.model import ExplicitMean, InputError
from fieldmesh.model.field import VALUES
from fieldmesh.runner import estimate, load
from fieldmesh.runner.cli.app import build

SAMPLE = Path(__file__).parent.parent / "samples/field-1.model"
RANDOM = np.random.RandomState(3)
PLACES, POINTS = RANDOM.rand(40, 2), RANDOM.rand(9, 2)
SMOOTH = np.sin(4 * PLACES[:, 0]) + PLACES[:, 1] + 0.05 * RANDOM.randn(40)
SKEWED = np.where(np.arange(40) == 7, 1e6, np.exp(2 * SMOOTH))
LOG = SMOOTH[:, None] + np.arange(6) / 5 + 0.1 * RANDOM.randn(40, 6)
GIVEN = {"kernel": {"family": "wendland", "variance": 1.0, "support": 0.7}, "noise": {"variance": 0.01}}
TERM = {"space": "wendland", "support": 0.7, "variance": 1.0, "time": "exponential", "scale": 200.0}
TIMED = {
    "times": 60.0 * np.arange(6),
    "time": {"step": 60, "ahead": 60, "terms": [TERM]},
    "noise": {"variance": 0.01},
}
SLOPE = {"parameters": {"a": [-5, 5]}}
PLUGINS = {"slope": ExplicitMean(lambda at, given: given["a"] * at["x"])}
POISSON = {"kind": "poisson", "source": "a", "boundary": 0, "mesh": "sensors", **SLOPE}
MODELS = {
    "a learnt scale, a fault and a band": (SKEWED, {}),
    "neighbours": (SMOOTH, {**GIVEN, "solver": {"method": "neighbours"}, "mean": {"kind": "polynomial"}}),
    "a tensor spline": (SMOOTH, {**GIVEN, "mean": {"kind": "spline", "knots_per_axis": [3, 3]}}),
    "a plug-in": (SMOOTH, {**GIVEN, "mean": {"kind": "plugin", "plugin": "slope", **SLOPE}}),
    "an implicit mean": (SMOOTH, {**GIVEN, "mean": POISSON}),
    "directions": (90 * SMOOTH % 360, {**GIVEN, "transform": {"scale": "angle"}}),
    "steps": (LOG, {**TIMED, "band": {"calibrate": True}}),
    "a mean that changes": (LOG, {**TIMED, "mean": {"kind": "formula", "formula": "a * t / 300", **SLOPE}}),
    "sharing": (SMOOTH, {**GIVEN, "network": {"agents": 3, "consensus": "share"}}),
    "two processes": (SMOOTH, {**GIVEN, "network": {"agents": 3, "processes": 2}}),
    "a lost agent": (SMOOTH, {**GIVEN, "faults": {"crash": [{"agent": "gateway-2", "at": 0.0}]}}),
}


def fit(readings=SMOOTH, points=POINTS, **options):
    return estimate(PLACES, readings, points, **{"network": {"agents": 3}, **options})


def assert_same(found, expected):
    for name in VALUES:
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9, atol=1e-12)
    np.testing.assert_array_equal(found.time, expected.time)


@pytest.mark.parametrize("model", MODELS)
def test_a_loaded_field_gives_the_numbers_of_the_run(model, tmp_path):
    readings, options = MODELS[model]
    result = fit(readings, plugins=PLUGINS, **options)
    result.save(tmp_path / "field.model")
    loaded = load(tmp_path / "field.model", plugins=PLUGINS)
    again = loaded.result()
    for field in (result.predict(POINTS), loaded.predict(POINTS), again.field):
        assert_same(field, result.field)
    np.testing.assert_allclose(again.sensors.std, result.sensors.std, rtol=1e-9)
    if readings is SKEWED:
        assert again.summary.scale == "log" and again.summary.left_out == ["7"] and again.summary.calibrated


def test_new_points_take_their_covariates_and_times():
    options = {**TIMED, "mean": {"covariates": ["height"]}, "covariates": {"height": PLACES[:, 1] ** 2}}
    heights, times = {"height": np.append(POINTS[1:, 1], np.nan)}, 50.0 * np.arange(9)
    expected = fit(LOG, point_covariates=heights, point_times=times, **options).field
    result = fit(LOG, POINTS[:1], point_covariates={"height": [0.5]}, **options)
    assert_same(result.predict(POINTS, heights, times), expected)
    with pytest.raises(InputError, match="height"):
        result.predict(POINTS)


def test_the_columns_of_a_frame_count_by_their_names():
    pandas = pytest.importorskip("pandas")
    result = estimate(pandas.DataFrame(PLACES, columns=["a", "b"]), SMOOTH, POINTS, **GIVEN)
    assert_same(result.predict(pandas.DataFrame(POINTS, columns=["a", "b"])[["b", "a"]]), result.field)


def test_a_result_can_go_to_another_process():
    result = fit(plugins=PLUGINS, **GIVEN)
    result.predict(POINTS)
    assert pickle.dumps(result)  # as multiprocessing and scikit-learn do
    assert_same(copy.deepcopy(result).predict(POINTS), result.field)


def test_a_file_of_version_1_opens():
    field = load(SAMPLE).predict([[0.25, 0.5], [0.75, 0.5]])
    np.testing.assert_allclose(field.mean, [13.90776419, 3.976356304], rtol=1e-7)
    np.testing.assert_allclose(field.std, [0.8658267265, 0.3685696109], rtol=1e-7)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: content[:-1], "is damaged"),
        (lambda content: content[:900] + bytes([content[900] ^ 1]) + content[901:], "is damaged"),
        (lambda content: content.replace(b"version 1", b"version 2", 1), "of version 2"),
        (lambda content: b"x,y\n", "is no fitted field"),
    ],
)
def test_a_bad_file_is_refused(spoil, message, tmp_path):
    (tmp_path / "bad").write_bytes(spoil(SAMPLE.read_bytes()))
    with pytest.raises(InputError, match=message):
        load(tmp_path / "bad")


def test_the_model_of_a_saved_field_cannot_be_set():
    with pytest.raises(InputError, match="fitted already"):
        load(SAMPLE, overrides=["kernel.support=2"])


def test_a_loaded_field_draws_its_picture():
    assert load(SAMPLE).plot().axes


def test_the_notebook_runs(tmp_path, monkeypatch):
    pytest.importorskip("pandas")
    cells = json.loads((Path(__file__).parents[3] / "examples/decisions.ipynb").read_text("utf-8"))["cells"]
    monkeypatch.chdir(tmp_path)
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    Path("cells.py").write_text(code, "utf-8")
    found = runpy.run_path("cells.py")
    assert "clearly better" in found["validation"]._repr_html_()
    assert found["schools"].chance_above[0] > 0.5 > found["schools"].chance_above[1]
    assert 0.05 < np.median(found["share_above"]) < 0.3  # 0.16 in truth
    assert found["new"].shape == (3, 2)


def test_the_commands_save_predict_and_place(tmp_path, monkeypatch):
    def call(line):
        done = CliRunner().invoke(build(), line.split(), catch_exceptions=False)
        assert done.exit_code == 0, done.output

    def rows(path):
        return list(csv.DictReader(Path(path).read_text().splitlines()))

    monkeypatch.chdir(tmp_path)
    for name in ("gc.freeze", "gc.set_threshold"):  # which a command sets for its whole process
        monkeypatch.setattr(name, lambda *_: None)
    np.savetxt("log.csv", np.column_stack([PLACES, SMOOTH]), delimiter=",", header="x,y,value", comments="")
    np.savetxt("new.csv", POINTS, delimiter=",", header="x,y", comments="")
    asked = "--set predict.points=new.csv --set predict.threshold=1 --set predict.draws=2 --no-plot"
    call(f"run log.csv --set network.agents=1 --save field.model --out first {asked}")
    with pytest.raises(InputError, match="is an input"):
        call("run log.csv --save log.csv")
    call(f"predict field.model --out again {asked}")
    for name in ("field.csv", "draws.csv"):
        first, again = (np.loadtxt(f"{out}/{name}", delimiter=",", skiprows=1) for out in ("first", "again"))
        np.testing.assert_allclose(again, first, rtol=1e-7)
    assert "chance_above" in rows("again/field.csv")[0]

    call("place field.model --add 2 --remove 1 --candidates new.csv --out advice")
    steps = [(row["action"], row["rank"], float(row["gain"]) > 0) for row in rows("advice/placement.csv")]
    assert steps == [("add", "1", True), ("add", "2", True), ("remove", "1", False)]
    assert Path("advice/placement.png").stat().st_size
    assert '"action":"remove"' in Path("advice/placement.html").read_text("utf-8")


def test_a_saved_mixed_network_of_version_1_gives_the_map_that_it_did():
    """Its parameters are those of knots and effects that are not stored, but worked out again from its rows."""
    field = load(SAMPLE.with_name("field-1-mixed.model")).predict([[0.3, 0.6]])
    assert field.mean == pytest.approx([11.26269, 11.768838, 12.3033362], abs=1e-5)
    assert field.std == pytest.approx([0.3512002, 0.3499881, 0.350223], abs=1e-5)
