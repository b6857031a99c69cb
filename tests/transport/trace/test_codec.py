import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays

from fieldmesh.agents.traces.inputs import Tolerance, first_difference
from fieldmesh.transport.trace.format import dumps
from fieldmesh.transport.trace.reader import parse


@given(arrays(np.float64, array_shapes(min_side=0, max_side=3)))
def test_any_array_reads_back_to_the_same_shape_and_numbers_from_plain_json(array):
    text = dumps({"values": array.T})
    json.loads(text, parse_constant=pytest.fail)
    back = np.asarray(parse(text)["values"], dtype=np.float64)
    assert back.shape == array.T.shape
    assert repr(back.tolist()) == repr(array.T.tolist())


def test_numbers_that_a_double_or_json_cannot_hold_are_written_as_text():
    given = {"seed": 2**62 + 1, "residual": float("inf"), "small": 2**53 - 1}
    assert json.loads(dumps(given), parse_int=float)["seed"] == {"$integer": "4611686018427387905"}
    assert parse(dumps(given)) == given


def test_minus_zero_as_jq_writes_it_keeps_its_sign():
    assert (
        repr(parse(b'{"values":[-0,0,-0.5,1e-0],"one":-0}'))
        == "{'values': [-0.0, 0, -0.5, 1.0], 'one': -0.0}"
    )


def test_a_small_number_is_held_to_its_own_size_or_to_that_of_its_field():
    recorded, recomputed = {"v": [[1000.0, 2e-9]]}, {"v": [[1000.0, 1e-9]]}
    assert first_difference(recorded, recomputed, Tolerance(field=1e-6)) is None
    assert first_difference(recorded, recomputed, Tolerance(own=1e-6)) == ("v[0][1]", 2e-9, 1e-9)


def test_no_tolerance_covers_a_whole_number_a_shape_or_nan():
    lax = Tolerance(0.5, 0.5, 100)
    assert first_difference({"step": 1001}, {"step": 1000}, lax) == ("step", 1001, 1000)
    assert first_difference({"v": [1.0]}, {"v": [1.0, 1.0]}, lax) == ("v (its shape)", [1], [2])
    assert first_difference({"v": [np.nan]}, {"v": [1.0]}, lax).field == "v[0]"
