"""Warnings that must come where they help, and stay away elsewhere."""

import numpy as np
import pytest
from logs import said

from fieldmesh.runner import estimate

GIVEN = {"kernel": {"family": "askey", "variance": 1.0, "support": 0.2}, "noise": {"variance": 0.1}}


def mapped(values, **options):
    positions = np.random.default_rng(0).random((len(values), 2))
    return estimate(positions, values, positions[:5], network={"agents": 1}, **GIVEN | options)


@pytest.mark.parametrize(
    ("draw", "directions"),
    [
        (lambda rng: rng.normal(0, 15, 60) % 360, True),
        (lambda rng: rng.normal(335, 30, 60) % 360, True),
        (lambda rng: rng.normal(20, 25, 60) % 360, True),
        (lambda rng: rng.normal(0, 20, 60) % 360 - 180, True),
        (lambda rng: rng.uniform(0, 360, 60), False),
        (lambda rng: np.append(rng.exponential(50, 59).clip(0, 340), 355), False),
        (lambda rng: rng.normal(20, 8, 60), False),
    ],
)
def test_readings_at_both_ends_of_a_turn_look_like_directions(draw, directions):
    for seed in range(5):
        assert said(mapped(draw(np.random.default_rng(seed))), '"angle"') == directions, seed


@pytest.mark.parametrize("fault", [40, -40])
def test_a_fault_among_even_readings_gets_the_advice_to_leave_it_out(fault):
    for seed in range(8):
        values = np.random.default_rng(seed).normal(3, 1, 50)
        values[3] += fault
        assert said(mapped(values), "suspects.leave_out = true"), seed


def test_the_peaks_of_skewed_readings_do_not():
    for seed in range(8):
        values = np.random.default_rng(seed).lognormal(0, 1, 100)
        values[3] = 60
        result = mapped(values)
        assert said(result, "real peaks") and said(result, '"log"') and not said(result, "leave_out"), seed


def test_a_map_below_zero_is_no_fault_where_readings_are_too():
    result = mapped(np.random.default_rng(0).normal(-1, 1, 30))
    assert result.field.mean.min() < 0 and not said(result, "bounds")
