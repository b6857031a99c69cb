import numpy as np
import pytest
from surveys import flags_in

from fieldmesh.runner import run


def town(seed=0, gain=1.5, offset=4.0, column="kind", cells=("reference", "box")):
    """Four references among 40 other sensors."""
    random = np.random.RandomState(seed)
    x, y = random.uniform(0, 100, (2, 44))
    truth, is_reference = 20 + 3 * np.sin(x / 22) * np.cos(y / 28), np.arange(44) < 4
    value = np.where(is_reference, truth, gain * truth + offset) + 0.3 * random.standard_normal(44)
    return {
        "sensor": [f"s{at}" for at in range(44)],
        column: np.where(is_reference, *cells),
        "x": x,
        "y": y,
        "value": value,
    }


def told(table, agents=1, **options):
    result = run(table, network={"agents": agents}, predict={"grid": 2}, **options)
    return {notice.code: notice for notice in result.summary.notices}


@pytest.mark.parametrize(
    ("column", "cells", "flag"),
    [
        ("kind", ("reference", "box"), '{"kind"="reference"}'),
        ("group", ("A", "B"), '{"group"="A"}'),
        ("cheap", (0, 1), '{"cheap"="0"}'),
        ("is_ref", (True, False), '{"is_ref"="True"}'),
    ],
)
def test_a_class_that_disagrees_gets_the_flag_and_is_no_covariate(column, cells, flag):
    found = told(town(column=column, cells=cells))
    assert flags_in(found["classes_disagree"].text) == [f"data.reference={flag}"]
    assert not found["classes_disagree"].higher
    assert not found.keys() & {"covariates_used", "covariates_would_help"}


def test_the_flag_calibrates_and_a_column_that_repeats_the_classes_is_no_covariate():
    table = town()
    table["price"] = np.where(table["kind"] == "box", 50.0, 9000.0)
    found = told(table, agents=5)
    assert "covariates_would_help" not in found
    result = run(table, overrides=flags_in(found["classes_disagree"].text), predict={"grid": 5})
    assert abs(result.field.mean.mean() - 20) < 1.5 and not result.roster.sites.covariates


def test_a_gross_fault_does_not_hide_it():
    table = town()
    table["value"][20] = 1e6
    assert "classes_disagree" in told(table)


def test_classes_that_agree_or_only_have_a_region_of_their_own_get_no_notice():
    table = town(gain=1, offset=0)
    table["owner"] = np.where(table["x"] < 35, "north works", "water board")
    table["value"] += table["x"] / 5
    assert not told(table).keys() & {"classes_disagree", "references_blamed"}


def test_a_reference_is_not_blamed_without_the_flag():
    table = town(gain=1, offset=0)
    table["value"][:2] += [40, -40]
    found = told(table)
    assert found["references_blamed"].sensors == ["s0", "s1"]
    assert flags_in(found["references_blamed"].text) == ['data.reference={"kind"="reference"}']
