"""`fieldmesh validate` with `[time]`."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest
from time_logs import HOUR, NOISE, START, log

from fieldmesh.model import InputError
from fieldmesh.runner import estimate
from fieldmesh.runner.validation import holdout
from fieldmesh.runner.validation.folds import of_stations
from fieldmesh.runner.validation.validate import validate_job


@pytest.fixture(autouse=True)
def _few_separate_maps(monkeypatch):
    monkeypatch.setattr(holdout, "_MAPS", 1)


def validated(case, **sections):
    job = case.job(case.given() | {"network": {"agents": 2}} | sections)
    return asyncio.run(validate_job(job.config, job.data))


def test_what_is_left_out_is_predicted_as_the_dense_oracle_does_without_it():
    case = log(1, 10, 24)
    found = validated(case)
    cells, stations, stretches = found.cells, found.trials["stations"], found.trials["stretches"]
    folds = of_stations(cells.data.sites, cells.present)
    assert (sum(folds) == (cells.count > 0)).all()
    for trial, out in ((stations, folds[2]), (stretches, np.isfinite(stretches.mean))):
        sensor, step = np.nonzero(out)
        rest = replace(case).keep(~out[case.sensor, case.step])
        expected = rest.oracle(case.positions[sensor], START + HOUR * step, sensor)
        np.testing.assert_allclose(trial.mean[out], expected.mean, atol=1e-6)
        np.testing.assert_allclose(trial.std[out] ** 2, expected.std**2 + NOISE / cells.count[out], atol=1e-6)


def test_the_simpler_ways_see_only_what_the_model_sees():
    case = log(2, 10, 24, counts=(1,))
    found, table = validated(case), case.value.reshape(10, 24)
    trial, lines = found.trials["stretches"], found.trials["stretches"].rivals["interpolation"]
    out = np.isfinite(trial.mean)
    assert 0.05 < out.mean() < 0.15
    step = np.flatnonzero(np.isfinite(trial.rivals["separate_maps"]).any(axis=0))[0]
    gone = out[:, step]
    alone = estimate(case.positions[~gone], table[~gone, step], case.positions[gone], network={"agents": 1})
    np.testing.assert_allclose(trial.rivals["separate_maps"][gone, step], alone.field.mean, atol=1e-3)
    np.testing.assert_allclose(trial.rivals["step_means"][gone, step], table[~gone, step].mean())
    straight = [
        np.interp(np.arange(24), np.flatnonzero(~gaps), row[~gaps])
        for row, gaps in zip(table, out, strict=True)
    ]
    np.testing.assert_allclose(lines[out], np.array(straight)[out])
    assert found.validation.stretches.interpolation.rmse == pytest.approx(
        np.sqrt(np.mean((lines - table)[out] ** 2))
    )


def test_with_the_true_terms_the_bands_hold_also_on_the_root_scale_and_with_errors():
    case = log(3, 20, 80, counts=(0, 1))
    case.error = np.random.default_rng(3).choice([0.0, 1.0], len(case.value))
    case.value = (case.value + case.error * np.random.default_rng(4).normal(size=len(case.value))) ** 2
    case.error = 2 * np.sqrt(case.value) * case.error
    found = validated(case, transform={"scale": "sqrt"}).validation
    for scores in (found.stations, found.stretches):
        assert scores.standardized_rmse == pytest.approx(1, abs=0.2)
    assert found.stretches.rmse < found.stretches.interpolation.rmse and found.scale == "sqrt"


def test_a_log_that_is_too_short_is_refused():
    with pytest.raises(InputError, match="nothing can be left out"):
        validated(log(4, 6, 3))


def test_the_command_prints_both_tests_and_draws_them(cli, tmp_path):
    done = cli("validate", log(5, 6, 8).write(tmp_path / "log.csv"), "--set", "time.step=1h")
    assert done.returncode == 0, done.stderr
    for words in ("stretches", "a separate map for each step", "interpolation in time", "Verdict: "):
        assert words in done.stdout
    assert (tmp_path / "out" / "validation.png").read_bytes().startswith(b"\x89PNG")
    assert len((tmp_path / "out" / "validation.csv").read_text().splitlines()) == 7
