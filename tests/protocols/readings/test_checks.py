"""Warnings that must come where they help, and stay away elsewhere."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from logs import said

from fieldmesh.model.observations import HeldReadings, Observations
from fieldmesh.protocols.readings.checks import about_visits
from fieldmesh.protocols.readings.time_effect import Timed, find_cadence
from fieldmesh.runner import estimate

GIVEN = {"kernel": {"family": "askey", "variance": 1.0, "support": 0.2}, "noise": {"variance": 0.1}}
X, Y = np.random.default_rng(0).random((80, 2)).T
STORM = 40 * np.maximum(np.exp(-(np.square(X - 0.6) + np.square(Y - 0.4)) / 0.03) - 0.1, 0)


def mapped(values, **options):
    positions = np.random.default_rng(0).random((len(values), 2))
    return estimate(positions, values, positions + 0.01, network={"agents": 1}, **GIVEN | options)


@pytest.mark.parametrize("fault", [40, -40])
def test_a_fault_among_even_readings_is_left_out_and_named(fault):
    for seed in range(8):
        values = np.random.default_rng(seed).normal(3, 1, 50)
        values[3] += fault
        result = mapped(values)
        assert result.summary.left_out == ["3"] and said(result, f"sensor 3 reads {values[3]:.4g}"), seed


def test_a_map_below_zero_is_no_fault_where_readings_are_too():
    result = mapped(np.random.default_rng(0).normal(-1, 1, 30))
    assert result.field.mean.min() < 0 and not said(result, "bounds")


def test_radians_and_codes_on_the_angle_scale_are_named():
    angle = {"transform": {"scale": "angle"}}
    assert said(mapped(6.2 * X, **angle), "radians") and said(
        mapped([*360 * X, 990], **angle), "1 of 81 readings"
    )
    assert not any(said(mapped(360 * X - 180, **angle), words) for words in ("radians", "full turn"))


@pytest.mark.parametrize(
    ("values", "left_out"),
    [
        (400 + STORM + X / 2, []),
        (100 - STORM + X / 2, []),
        (np.where(np.arange(80) == 7, -99, STORM / 40), ["7"]),
    ],
)
def test_a_plume_over_a_background_is_no_fault_but_a_value_far_on_the_other_side_is(values, left_out):
    assert mapped(values).summary.left_out == left_out


def test_bounds_that_cut_off_the_readings_are_named():
    assert said(mapped(100 * X, transform={"bounds": [0, 1]}), "check the bounds")
    assert not said(mapped(X - 0.1, transform={"bounds": [0, 1]}), "check the bounds")


def test_a_survey_whose_readings_go_with_their_times_gets_a_warning():
    times = 1.7e9 + 4e4 * X
    assert said(mapped(X + Y, times=times), "one after another")
    assert not said(mapped(Y, times=times), "one after another")
    assert not said(mapped(X + Y, times=np.full(80, 1.7e9)), "one after another")


@pytest.mark.parametrize(("warming", "fewest", "most"), [(4, 160, 200), (0, 0, 6)])
async def test_a_short_survey_on_a_warming_day_is_mostly_caught_and_one_on_a_steady_day_rarely(
    warming, fewest, most
):
    async def itself(values):
        return values

    net, times, caught = SimpleNamespace(sum=itself, sum_parts=itself), np.linspace(0, 1, 24), 0
    visits = replace(
        Observations.blank(np.arange(24), 1), step=np.round(4e7 * times).astype(int), count=np.ones(24)
    )
    for seed in range(200):
        values = warming * times + np.random.default_rng(seed).standard_normal(24)
        survey = Timed(HeldReadings(replace(visits, average=values), 1, np.arange(24), 1, None))
        caught += len(await about_visits(net, survey, await find_cadence(net, survey, 0.0), np.zeros(1)))
    assert fewest <= caught <= most
