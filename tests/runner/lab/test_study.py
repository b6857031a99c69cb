"""Studies, and the generated truths that they score against."""

import csv
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from traced import files, files_of, replay

from fieldmesh.model import InputError
from fieldmesh.model.draws import draw_field
from fieldmesh.model.kernels import FAMILIES, Kernel, Term
from fieldmesh.runner import run, study
from fieldmesh.runner.config import values_of

JOB = {
    "synthetic": {"truth": "kernel", "sensors": 8, "bounds": [[0, 3], [0, 3]], "name": "heat", "unit": "°C"},
    "kernel": {"family": "spherical", "variance": 1.0, "support": 2.0},
    "noise": {"variance": 0.1},
    "network": {"agents": 3},
    "predict": {"grid": [5, 5]},
}
VARY = {"faults.loss": [0, 0.2], "network.topology": ["line", "complete"]}


class Counting(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *arguments):
        self.submitted += 1
        return super().submit(*arguments)


def test_each_row_is_the_single_run_whatever_runs_it():
    distributed = pytest.importorskip("distributed")
    found = study(JOB, VARY, seeds=2, executor=2)
    assert [(row["faults.loss"], row["seed"]) for row in found] == [(0, 1), (0, 2)] * 2 + [
        (0.2, 1),
        (0.2, 2),
    ] * 2
    for row in found:
        single = run(JOB, seed=row["seed"], overrides=[f"{key}={row[key]}" for key in VARY]).summary
        for name in ("rmse", "coverage", "rounds", "messages", "bytes", "seconds", "converged"):
            assert row[name] == getattr(single, name)
    cluster = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(processes=False, protocol="tcp", **cluster) as local,
        distributed.Client(local) as client,
    ):
        assert study(JOB, VARY, seeds=2, executor=client).runs == found.runs


def test_a_run_that_fails_is_a_row_and_the_summary_has_intervals(tmp_path):
    found = study(JOB, {"network.agents": [1, 0, 9]}, [5, 6, 7], Counting(), out=tmp_path)
    with (tmp_path / "runs.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert (
        ",".join(rows[0]) == "network.agents,seed,rmse,coverage,rounds,messages,bytes,seconds,converged,error"
    )
    assert (rows[0]["error"], rows[3]["rmse"], rows[3]["converged"]) == ("", "", "false")
    assert "a number from 1" in rows[3]["error"] and "cannot share" in rows[6]["error"]
    errors, (good, bad, _) = [row["rmse"] for row in found.runs[:3]], found.summary
    assert (good["rmse_lower"], good["rmse_upper"]) == pytest.approx(
        stats.ttest_1samp(errors, 0).confidence_interval()
    )
    assert (bad["failed"], bad["rmse"]) == (3, None) and (tmp_path / "study.pdf").read_bytes().startswith(
        b"%PDF"
    )
    with pytest.raises(InputError, match='Did you mean "loss"'):
        study(JOB, {"faults.los": [0]})


def test_a_study_that_was_stopped_goes_on_and_a_changed_input_is_run_again(tmp_path):
    def stop(phase, done, total):
        if done == 3:
            raise KeyboardInterrupt

    def runs_made(**options):
        with Counting(1) as executor:
            found = study(job, seeds=5, executor=executor, out=tmp_path, plot=False, **options)
        return executor.submitted, found.runs

    (tmp_path / "links.csv").write_text("gateway-1,gateway-2\ngateway-2,gateway-3\n")
    job = JOB | {"network": {"agents": 3, "links": str(tmp_path / "links.csv")}}
    with pytest.raises(KeyboardInterrupt):
        runs_made(on_progress=stop)
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 1 + 3
    (tmp_path / "journal.jsonl").write_bytes((tmp_path / "journal.jsonl").read_bytes()[:-9])
    assert runs_made() == (3, study(job, seeds=5, executor=Counting()).runs)
    assert runs_made()[0] == 0 and runs_made(overrides=["noise.variance=0.2"])[0] == 5
    (tmp_path / "links.csv").write_text("gateway-1,gateway-2\ngateway-1,gateway-3\n")
    assert runs_made()[0] == 5


def test_a_journal_of_format_1_opens(tmp_path):
    from fieldmesh.runner.lab.study import _read_journal

    row = '"rmse": 0.5, "coverage": 1.0, "rounds": 9, "messages": 8, "bytes": 7, "seconds": 0.1, "converged": true'
    (tmp_path / "journal.jsonl").write_text(
        f'{{"format": 1, "key": "ab-1", "row": {{{row}, "error": null}}}}'
    )
    assert _read_journal(tmp_path)["ab-1"]["rounds"] == 9


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0,0.2", [0, 0.2]),
        ("2, per-sensor", [2, "per-sensor"]),
        ("[0,1],[0,2]", [[0, 1], [0, 2]]),
        ('"a,b"', ["a,b"]),
    ],
)
def test_varied_values_are_toml_or_else_text(text, values):
    assert values_of(text) == values


def test_draws_have_the_kernels_covariance(monkeypatch):
    monkeypatch.setattr("fieldmesh.model.draws._JOINT", 5)
    kernel, places = Kernel(Term(2.0, FAMILIES["matern32"], 0.3)), np.random.default_rng(0).random((30, 2))

    class Units(np.random.RandomState):
        """With one unit of noise at a time, the draws are the columns of a factor of their covariance."""

        def standard_normal(self, size):
            noise, self.noise = self.noise[:size], self.noise[size:]
            return noise

    columns = []
    for unit in np.eye(30):
        random = Units(1)
        random.noise = unit
        columns.append(np.concatenate(draw_field(kernel, places[:15], places[15:], random)))
    found, wanted = np.transpose(columns) @ columns, kernel.among(places)
    np.testing.assert_allclose(found[:15, :15], wanted[:15, :15], atol=1e-8)
    np.testing.assert_allclose(found, wanted, atol=0.1)


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_the_band_covers_a_draw_from_its_own_kernel(scale):
    options = {
        "network": {"agents": 1},
        "transform": {"scale": scale},
        "noise": {"variance": 0.1, "nugget": 0.2},
    }
    (row,) = study(JOB | options, seeds=40, executor=Counting(1)).summary
    assert row["coverage_lower"] < 0.95 < row["coverage_upper"] < 1


def test_a_draw_is_scored_alike_in_a_replay_and_has_its_name(tmp_path):
    result = run(JOB, trace=tmp_path / "trace.jsonl", out=tmp_path / "out", plot=False)
    assert (result.summary.unit, result.data.name) == ("°C", "heat") and 0 < result.summary.rmse < 2
    assert files_of(replay(tmp_path / "trace.jsonl"), tmp_path / "again") == files(tmp_path / "out")
    with pytest.raises(InputError, match="in full"):
        run(JOB | {"kernel": {}})


def test_a_formula_in_time_is_scored_at_each_step_or_by_its_mean():
    synthetic = {"truth": "x + t / 600", "positions": [0, 1, 2, 3], "counts": [7], "noise": 0.0}
    terms = [{"variance": 9.0, "space": "wendland", "support": 9.0, "time": "matern32", "scale": 9000.0}]
    given = {"noise": {"variance": 0.01}, "network": {"agents": 1}}
    steps = run({"synthetic": synthetic, "time": {"step": "10min", "terms": terms}} | given)
    truth = steps.field.points.coordinates[:, 0] + steps.field.time / 600
    assert len(steps.steps) == 7 and steps.summary.rmse == pytest.approx(
        np.sqrt(np.mean((steps.field.mean - truth) ** 2))
    )
    span = run({"synthetic": synthetic | {"interval": "20min"}, "kernel": JOB["kernel"]} | given)
    truth = span.field.points.coordinates[:, 0] + 6
    assert (
        span.summary.rmse == pytest.approx(np.sqrt(np.mean((span.field.mean - truth) ** 2)))
        and span.summary.rmse < 0.3
    )
