"""The network takes the columns that explain the readings, where the map's places have them."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fieldmesh.runner import estimate, run, validate

STATIONS = pd.read_csv(Path(__file__).parents[2] / "files/inputs/cases/elevation.csv")
STATIONS["battery"] = np.random.default_rng(0).normal(3.6, 0.1, len(STATIONS)).round(2)
SEEN, HELD = STATIONS[:70], STATIONS[70:]
QUICK = {"data": {"value": "temperature"}, "network": {"agents": 2}}


def said(result):
    return {notice.code: notice for notice in result.summary.notices}


def error(result):
    return np.sqrt(np.mean((result.field.mean - HELD["temperature"]) ** 2))


def test_a_column_that_the_points_have_is_used_if_it_earns_its_place():
    points = {"points": HELD[["lon", "lat", "elevation", "battery"]]}
    result = run(SEEN, predict=points, **QUICK)
    assert said(result)["covariates_used"].names == ["elevation"]
    assert error(result) < 0.5
    named = run(SEEN, predict=points, mean={"covariates": ["elevation"]}, **QUICK)
    np.testing.assert_allclose(result.field.mean, named.field.mean, atol=1e-6)
    off = shlex.split(said(result)["covariates_used"].text.split("--set ")[1])
    assert error(run(SEEN, predict=points, overrides=off, **QUICK)) > 2


@pytest.mark.parametrize("heights", [{}, {"elevation": [np.nan, *HELD["elevation"][1:]]}])
def test_a_column_that_some_points_lack_leaves_the_map_as_it_is_and_gets_a_notice(heights):
    points = {"points": HELD[["lon", "lat"]].assign(**heights)}
    result = run(SEEN, predict=points, **QUICK)
    notice = said(result)["covariates_would_help"]
    assert notice.names == ["elevation"] and 0.8 < notice.gain < 0.95
    plain = run(SEEN[["lon", "lat", "temperature"]], predict=points, **QUICK)
    np.testing.assert_allclose(result.field.mean, plain.field.mean, atol=1e-6)


def test_the_flag_of_the_notice_works_on_a_grid():
    flag = shlex.split(said(run(SEEN, **QUICK))["covariates_would_help"].text.split("--set ")[1])
    assert -0.007 < run(SEEN, overrides=flag, **QUICK).summary.hyperparameters["elevation"] < -0.006


def test_validation_scores_the_map_that_the_run_makes():
    points = {"points": HELD[["lon", "lat", "elevation"]]}
    assert validate(STATIONS, predict=points, **QUICK).rmse < 0.4


def test_a_given_kernel_keeps_its_mean():
    given = {"kernel": {"family": "exponential", "variance": 9.0, "length": 30.0}, "noise": {"variance": 0.1}}
    result = run(SEEN, predict={"points": HELD[["lon", "lat", "elevation"]]}, **given, **QUICK)
    assert list(result.summary.hyperparameters) == ["intercept"]


def test_the_choice_among_formulas_does_not_depend_on_the_agents():
    random = np.random.default_rng(1)
    sensors = pd.DataFrame(random.uniform(0.1, 1, (40, 5)), columns=["x", "y", "a", "b", "c"])
    readings = np.sin(3 * sensors["x"]) + 2 * np.log(sensors["a"]) + sensors["b"] + random.normal(0, 0.03, 40)
    mean = {"candidates": ["a", "log(a)", "b", "2*b", "c"]}
    one, many = (
        estimate(sensors, readings, sensors[:5], mean=mean, network={"agents": agents}) for agents in (1, 7)
    )
    assert list(one.summary.hyperparameters) == ["intercept", "log(a)", "b"]
    np.testing.assert_allclose(one.field.mean, many.field.mean, atol=1e-6)


def test_over_time_the_column_explains_the_sensors_levels():
    random, days = np.random.default_rng(2), pd.date_range("2024-05-01", periods=6)
    log = pd.concat(
        SEEN[:30].assign(time=day, temperature=SEEN["temperature"][:30] + random.normal(warmth, 0.2, 30))
        for day, warmth in zip(days, [0, 2, 3, 1, -2, -1], strict=True)
    )
    points = {"points": HELD[["lon", "lat", "elevation"]].assign(time=days[0])}
    result = run(log, predict=points, time={"step": "1d"}, **QUICK)
    assert "covariates_used" in said(result) and error(result) < 0.7
