import numpy as np
import pytest
from time_logs import HOUR, NOISE, START, log

from fieldmesh.model.clock import CellValues
from fieldmesh.model.errors import InputError
from fieldmesh.model.field import AtPoints
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.model.model import Model
from fieldmesh.model.settings import ModelSettings
from fieldmesh.model.time.tracker import Tracker

POINTS, FIRST = Sites.of([[0.5, 0.5], [0.9, 0.2]]), int(START // HOUR)


def follow(case, keep=5):
    model = Model(ModelSettings(time={"step": "1h"}))
    return Tracker(model, case.terms, NOISE, Sites.of(case.positions), keep=keep)


def cells(case, step):
    rows, size = case.step == step, len(case.positions)
    count = np.bincount(case.sensor[rows], minlength=size).astype(float)
    return CellValues(
        count, np.bincount(case.sensor[rows], case.value[rows], size) / count.clip(1), 0 * count
    )


@pytest.mark.parametrize("step", [19, 23])
def test_the_present_and_the_forecast_are_the_dense_answer(step):
    case = log(1, 6, 20)
    tracker = follow(case.keep(case.step != 9))
    for number in {*case.step.tolist()}:
        assert tracker.take(FIRST + number, cells(case, number))
        tracker.at(POINTS, FIRST + number)
    found = AtPoints.unpack(tracker.at(POINTS, FIRST + step))
    dense = case.oracle(POINTS.coordinates, np.full(2, START + HOUR * step))
    np.testing.assert_allclose([found.mean, found.std], [dense.mean, dense.std], atol=1e-8)


def test_late_cells_give_the_same_bits_until_their_step_is_closed():
    case = log(1, 6, 20)
    punctual, late = follow(case), follow(case)
    for number in range(20):
        punctual.take(FIRST + number, cells(case, number))
        if number != 16:
            late.take(FIRST + number, cells(case, number))
        late.at(POINTS, FIRST + number)
    assert (late.at(POINTS, FIRST + 19) != punctual.at(POINTS, FIRST + 19)).any()
    assert late.take(FIRST + 16, cells(case, 16)) and not late.take(FIRST + 3, cells(case, 4))
    assert late.at(POINTS, FIRST + 19).tobytes() == punctual.at(POINTS, FIRST + 19).tobytes()
    with pytest.raises(InputError, match="no readings are held"):
        late.at(POINTS, FIRST + 3)
