"""Readings as rows of numbers."""

import numpy as np
import pytest
from logs import START, YEAR, with_summer_stations, year

from fieldmesh.agents.blueprint import Blueprint
from fieldmesh.agents.readings import Readings
from fieldmesh.protocols.readings.errors import weighted_moments
from fieldmesh.protocols.readings.summaries import SummaryFormat


def there_and_back(log, window, **sections):
    job = log.job(network={"agents": 1}, **sections)
    readings = Readings(Blueprint(job.blueprint.roster, job.blueprint.model, window=window), 0)
    readings.add(job.readings[0])
    held, form = readings.observations(START + YEAR), SummaryFormat.of(job.blueprint.model)
    rows = form.pack(held)
    assert rows.shape == (len(log.positions), form.width)
    return held, form.unpack(rows)


@pytest.mark.parametrize("window", [None, YEAR])
@pytest.mark.parametrize("scale", ["linear", "angle"])
def test_a_row_keeps_count_average_and_scatter(window, scale):
    held, back = there_and_back(with_summer_stations(year(1, sensors=6)), window, transform={"scale": scale})
    for part in range(len(held.values)):
        for name in ("count", "average", "scatter"):
            np.testing.assert_allclose(getattr(back.moments(part), name), getattr(held.moments(part), name))


def test_with_the_noise_given_a_row_keeps_the_weighted_average_and_its_error():
    log = year(2, sensors=6)
    log.error = np.random.default_rng(2).choice([0.1, 3], len(log.value))
    before, after = (
        weighted_moments(each, 0, 0.5) for each in there_and_back(log, YEAR, noise={"variance": 0.5})
    )
    np.testing.assert_allclose([after.average, after.error], [before.average, before.error])
