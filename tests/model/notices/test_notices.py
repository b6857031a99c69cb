import json

import numpy as np

from fieldmesh.model.notices.notice import Notice, listed, worded
from fieldmesh.model.notices.results import partial_result
from fieldmesh.transport.wire import decode_record, encode_record


@worded
def silent_sensors(sensors, hours=1.5):
    return f"{listed(sensors)}: silent for {hours} hours."


def test_a_notice_is_its_code_its_text_and_its_data():
    notice = silent_sensors(["a", "b"], np.int64(2))
    flat = {"code": "silent_sensors", "text": "a, b: silent for 2 hours.", "sensors": ["a", "b"], "hours": 2}
    assert json.loads(notice.model_dump_json()) == flat
    assert Notice.model_validate(flat) == notice and notice.hours == 2


def test_a_long_list_is_cut_in_the_text_and_whole_in_the_data():
    notice = silent_sensors([str(number) for number in range(12)])
    assert "8, 9 and 2 more" in notice.text and len(notice.sensors) == 12


def test_a_notice_is_the_same_after_the_wire():
    notice = partial_result(["a"], 2)
    assert decode_record(Notice, encode_record(notice)) == notice
