"""Networks too large for one filter."""

import numpy as np
import pytest
from scipy.spatial import cKDTree
from time_logs import HOUR, START, log
from time_oracle import TERMS

from fieldmesh.model.errors import LimitError
from fieldmesh.model.kernels import FAMILIES, Covariance, Term, TimeKernel
from fieldmesh.model.posterior import patches as of_patches
from fieldmesh.model.posterior import screening
from fieldmesh.model.posterior.patches import Patches
from fieldmesh.model.posterior.screening import needed
from fieldmesh.runner.fleet import asks

LINE = np.linspace([-0.3, 0.4], [1.3, 0.6], 1500)


@pytest.fixture(scope="module")
def case():
    """With a hole in the middle, which `LINE` crosses."""
    case = log(8, 170, 4, TERMS[:2] + TERMS[5:], counts=(0, 1, 1, 1))
    return case.keep(np.hypot(*(case.positions[case.sensor] - 0.5).T) > 0.2)


def by(method, case, points, times=None):
    settings = {"solver": {"method": method}, "network": {"agents": 2}}
    return case.run(case.given(ahead="1h") | settings, points, times)


def test_patches_come_close_to_one_filter_and_leave_no_seams(case):
    exact, patched = by("auto", case, LINE), by("neighbours", case, LINE)
    assert (exact.summary.method, patched.summary.method) == ("exact", "neighbours")
    gap = ((patched.field.mean - exact.field.mean) / exact.field.std).reshape(5, -1)
    assert 0 < np.sqrt(np.mean(gap**2)) < 0.15 and np.abs(np.diff(gap)).max() < 0.03
    ratio = patched.field.std / exact.field.std
    assert 0.98 < ratio.min() < ratio.max() < 1.1
    assert np.abs(patched.series.filled - exact.series.filled).mean() < 0.03


def test_filters_lose_next_to_nothing_with_the_sensors_that_are_screened_off(case, monkeypatch):
    monkeypatch.setattr(of_patches, "_WORK", 1)
    fewer = by("neighbours", case, LINE[::10])
    monkeypatch.setattr(screening, "_LOSS", -1)
    every = by("neighbours", case, LINE[::10])
    for found, wanted in ((fewer.field, every.field), (fewer.series, every.series)):
        assert 1 < np.mean(found.std / wanted.std) < 1.015
        assert np.sqrt(np.mean(np.square((found.mean - wanted.mean) / wanted.std))) < 0.12


def test_a_filter_needs_more_sensors_where_they_are_noisy_or_often_absent():
    positions = np.random.default_rng(0).random((70, 2))
    own = np.linalg.norm(positions - 0.5, axis=1) < 0.3
    term = Term(1.0, FAMILIES["askey"], 3.0, TimeKernel("exponential", 5 * HOUR))

    def count(noise, every=1):
        present = np.tile(np.arange(12)[:, None] % every == 0, 70)
        cells = present, np.full(present.shape, noise)
        kept = needed(Covariance((term,), noise), HOUR, positions, positions[own], cells, own)
        assert kept[own].all()
        return kept.sum()

    assert own.sum() < count(0.01) < count(0.01, every=4) < count(1.0)


def test_an_answer_does_not_depend_on_what_else_is_asked(case, monkeypatch):
    points = np.vstack([case.positions[case.sensor[0]], LINE[::50]])
    whole = by("neighbours", case, points)
    mean = whole.field.mean.reshape(5, -1)
    np.testing.assert_allclose(mean[:, 0], whole.series.mean[case.sensor[0]], atol=1e-9)
    monkeypatch.setattr(asks, "_ROWS", 400)
    split = by("neighbours", case, points, np.full(len(points), START + 2 * HOUR))
    np.testing.assert_allclose(split.field.mean, mean[2], atol=1e-9)
    np.testing.assert_allclose(split.series.filled, whole.series.filled, atol=1e-9)


@pytest.mark.parametrize(
    "positions",
    [
        np.arange(400.0)[:, None],
        np.indices((20, 20)).reshape(2, -1).T,
        np.random.default_rng(0).random((400, 3)),
        np.repeat(np.eye(4), 100, axis=0),
    ],
    ids=["line", "grid", "cube", "four places"],
)
def test_shares_add_up_to_one_and_a_patch_reads_its_own(positions):
    patches = Patches(cKDTree(positions), 1000, "auto")
    places, total = np.vstack([positions, positions + 0.5, positions + 1e6]), np.zeros(1200)
    for patch, share in patches.shares(places).items():
        total[share.places] += share.weight
        reads = patches.reads(patch)
        assert len(reads) < 200 and np.isin(np.flatnonzero(patches.of_sensor == patch), reads).all()
    np.testing.assert_allclose(total, 1)


def test_one_filter_over_too_many_sensors_is_refused():
    with pytest.raises(LimitError, match=r'leave solver\.method to "auto"'):
        log(1, 601, 2, TERMS[:1], counts=(1,)).job({"time": {"step": "1h"}, "solver": {"method": "exact"}})
