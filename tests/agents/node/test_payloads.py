import json

import pytest

from fieldmesh.agents.node.payloads import Absent
from fieldmesh.agents.node.settings import LiveSettings, Source
from fieldmesh.model.errors import InputError
from fieldmesh.model.schema import parse
from fieldmesh.transport.carrier import Topics

NOW = 1.7e9


def read(payload, **keys):
    source = parse(Source, {"topic": "t", "sensor": "s", **keys}, "config")
    found = source.read(payload if isinstance(payload, bytes) else json.dumps(payload).encode(), NOW)
    return [(reading.value, reading.time or NOW) for reading in found]


@pytest.mark.parametrize("payload", [b"21.5", b" 21.5\r\n", b"+2.15e1", b"21.5\0", b"\xef\xbb\xbf21.5"])
def test_a_bare_number(payload):
    assert read(payload) == [(21.5, NOW)]


@pytest.mark.parametrize(
    "payload",
    [b"", b"nan", b"inf", b"1e999", b"21,5", b"1_000", b"ON", b"\xff", b"1" * 300_000],
    ids=lambda p: p[:6],
)
def test_what_is_no_finite_number_is_refused(payload):
    with pytest.raises(InputError, match=r"not a finite number|not UTF-8|past the limit"):
        read(payload)


def test_senml_base_fields_carry_over_to_later_records():
    pack = [
        {"bn": "urn:dev:7:", "bt": 1.6e9, "bu": "Cel", "bv": 20, "n": "temp", "v": 1},
        {"n": "humidity", "u": "%RH", "v": 30},
        {"n": "temp", "t": 60, "v": 2},
        {"n": "label", "vs": "north wall"},
        {"bv": 0, "n": "temp", "t": 120, "v": 3},
        {"bn": "urn:dev:8:", "n": "temp", "v": 4},
    ]
    assert read(pack, format="senml", name="urn:dev:7:temp") == [
        (21, 1.6e9),
        (22, 1.6e9 + 60),
        (3, 1.6e9 + 120),
    ]
    assert read(pack, format="senml", unit="%RH") == [(50, 1.6e9)]
    with pytest.raises(InputError, match="choose one with name or unit"):
        read(pack, format="senml")


def test_a_senml_time_below_2_to_the_28_counts_from_now():
    pack = [{"n": "a", "v": 1}, {"n": "a", "t": -5, "v": 2}, {"n": "a", "t": 2**28, "v": 3}]
    assert read(pack, format="senml") == [(1, NOW), (2, NOW - 5), (3, 2**28)]


@pytest.mark.parametrize(
    ("pack", "cause"),
    [
        ({"v": 1}, "list of objects"),
        ([{"v": 1, "x_": 2}], "must be understood"),
        ([{"bver": 99, "v": 1}], "newer"),
    ],
)
def test_senml_that_cannot_be_understood_is_refused(pack, cause):
    with pytest.raises(InputError, match=cause):
        read(pack, format="senml")


def test_zigbee2mqtt_sends_flat_json_and_not_always_the_reading():
    message = {"battery": 97, "temperature": 21.5, "last_seen": 1_600_000_000_500}
    assert read(message, path="temperature", time_path="last_seen") == [(21.5, 1_600_000_000.5)]
    with pytest.raises(Absent):
        read({"battery": 97, "temperature": None}, path="temperature")


def test_tasmota_nests_by_sensor_type():
    message = {"Time": "2020-09-13T12:26:40", "DS18B20-1": {"Temperature": 21.5}, "SDS0X1": {"PM2.5": 7}}
    assert read(message, path="$.DS18B20-1.Temperature", time_path="Time") == [(21.5, 1.6e9)]
    assert read(message, path='SDS0X1["PM2.5"]') == [(7, NOW)]


def test_sensor_community_sends_strings_in_a_list_of_types_and_values():
    values = [{"value_type": "SDS_P1", "value": "12.30"}, {"value_type": "SDS_P2", "value": "4.50"}]
    assert read({"sensordatavalues": values}, path="sensordatavalues[value_type=SDS_P2].value") == [
        (4.5, NOW)
    ]


def test_the_things_stack_nests_the_values_and_leaves_out_zeros():
    uplink = {
        "received_at": "2020-09-13T12:26:40.250000123Z",
        "uplink_message": {"decoded_payload": {"t": 3}},
    }
    assert read(uplink, path="uplink_message.decoded_payload.t", time_path="received_at") == [
        (3, 1.6e9 + 0.25)
    ]
    assert read(uplink, path="uplink_message.f_cnt", default=0) == [(0, NOW)]
    with pytest.raises(Absent):  # a join is no uplink with a zero in it
        read({"join_accept": {}}, path="uplink_message.f_cnt", default=0)


@pytest.mark.parametrize(
    "payload",
    [b'{"t": true}', b'{"t": NaN}', b'{"t": [1]}', b'{"t": "warm"}', b"{", b"[" * 9999],
    ids=lambda p: p[:9],
)
def test_json_with_no_number_at_the_path_is_refused(payload):
    with pytest.raises(InputError, match=r"not a finite number|not JSON"):
        read(payload, path="t")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"topic": "a/#/b", "sensor": "s"}, "no MQTT topic"),
        ({"topic": "a"}, "whose readings"),
        ({"topic": "{sensor}", "path": "a..b"}, "no JSON path"),
        ({"topic": "{sensor}", "unit": "Cel"}, 'goes with format = "senml"'),
    ],
)
def test_a_source_that_makes_no_sense_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        parse(Source, keys, "config")


def test_a_sensors_id_stays_text_in_its_topic():
    assert Source(topic="site/{sensor}/t").of("a/#+").topic == "site/a%2F%23%2B/t"


def test_null_is_no_reading_even_where_an_absent_key_has_a_default():
    assert read({"BME280": {}}, path="BME280.Temperature", default=0) == [(0, NOW)]
    with pytest.raises(Absent):
        read({"BME280": {"Temperature": None}}, path="BME280.Temperature", default=0)


@pytest.mark.parametrize(
    ("zone", "text"),
    [
        ("Europe/Rome", "2023-11-14T23:13:20"),
        ("-03:30", "2023-11-14T18:43:20"),
        ("Europe/Rome", "2023-11-14T22:13:20Z"),
    ],
)
def test_a_local_time_is_read_in_the_sources_zone(zone, text):
    assert read({"Time": text, "T": 1}, path="T", time_path="Time", zone=zone) == [(1, NOW)]


def test_of_the_hour_that_comes_twice_the_nearer_is_meant():
    source = Source(topic="t", sensor="s", path="T", time_path="Time", zone="Europe/Rome")
    for now in (1698539400, 1698543000):
        assert source.read(b'{"Time": "2023-10-29T02:30:00", "T": 1}', now)[0].time == now


@pytest.mark.parametrize(
    ("pack", "values"),
    [
        ([{"bn": "t", "bv": 20}], [20]),
        ([{"bn": "s:", "bv": 20, "n": "t"}, {"n": "t", "t": -5, "v": 1}, {"n": "t", "t": -9}], [20, 21, 20]),
        ([{"bn": "s:", "bv": 20}, {"n": "t", "v": 1}, {"n": "label", "vs": "hall"}], [21]),
    ],
)
def test_a_senml_record_with_no_value_of_its_own_has_the_base_value(pack, values):
    assert [value for value, _ in read(pack, format="senml")] == values


@pytest.mark.parametrize(
    ("sensors", "topics"),
    [
        (["a/b", "50%"], ["a%2Fb", "50%25", "a/b", "50%"]),
        (["a/#", "+"], ["a%2F%23", "%2B"]),
        (["a/b", "a%2Fb"], ["a%2Fb", "a%252Fb", "a/b"]),
        (["fieldmesh/link/a/b", "$SYS"], ["fieldmesh%2Flink%2Fa%2Fb", "%24SYS"]),
    ],
)
def test_an_id_is_heard_as_it_is_unless_that_leads_elsewhere(sensors, topics):
    live = LiveSettings(sources=(Source(topic="{sensor}"),))
    assert [source.topic for source in live.sources_of(sensors, Topics("fieldmesh"))] == topics
