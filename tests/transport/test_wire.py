import contextlib
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fieldmesh.model import limits
from fieldmesh.model.errors import PeerError
from fieldmesh.protocols.messages import (
    Failure,
    Members,
    News,
    Partial,
    Relay,
    Renewal,
    Share,
    Standing,
    ZQuery,
    ZReply,
)
from fieldmesh.transport import wire
from fieldmesh.transport.tcp import Hello

SHARE = Share(epoch=7, step=2, round=3, values=np.array([[0.1, -2.5], [1e-300, 3.0]]))
MESSAGES = [
    SHARE,
    Partial(epoch=7, step=3, round=4, values=np.array([1 / 3])),
    Members(epoch=7, step=4, round=5, values=np.array([0, 9])),
    ZQuery(epoch=7, request=1, sensors=np.array([4, 5])),
    ZReply(epoch=7, request=1, values=[[0.5, 0.25, 1.0, 2.0]]),
    Relay(trail=(1,), routes=((), (4, 5)), message=SHARE),
    News(
        standings=(Standing(agent=2, version=1, down=(3,)),),
        renewal=Renewal(number=2, caller=1, as_of=1.5e9, hint={"mean.a": 2.0}),
    ),
    Failure(epoch=7, bad_input=True, reason="no sensor has a reading."),
]
FRAME = wire.Frame(b"12345678", 1, 1000, 2000, 5, True, 6, [b"\x01" + wire.encode(SHARE)])
GREETING = Hello(name="gateway-1")


def sample():
    """The greeting, a frame and each kind of message, as version 1 wrote them."""
    lines = (Path(__file__).parent / "samples" / "wire-1.hex").read_text().split()
    return [bytes.fromhex(line) for line in lines]


def test_version_1_still_reads():
    greeting, frame, *messages = sample()
    assert wire.decode_record(Hello, greeting) == GREETING
    assert wire.decode_frame(frame) == FRAME
    assert [wire.decode(data).model_dump_json() for data in messages] == [
        m.model_dump_json() for m in MESSAGES
    ]


@pytest.mark.parametrize(
    "message", [*MESSAGES, Relay(trail=(300, 2), routes=((70_000,),), message=MESSAGES[3])]
)
def test_the_size_of_a_message_is_that_of_its_bytes(message):
    assert wire.size(message) == wire.size(message) == len(wire.encode(message))


def test_version_1_is_still_what_is_written():
    assert sample()[1:] == [wire.encode_frame(FRAME), *map(wire.encode, MESSAGES)]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2))
def test_numbers_arrive_to_the_bit_whatever_their_order_in_memory(pair):
    values = np.asfortranarray([pair, pair[::-1], pair])
    arrived = wire.decode(wire.encode(Share(epoch=0, step=1, round=1, values=values))).values
    assert arrived.tobytes() == values.tobytes()


@pytest.mark.parametrize("top", [(1 << 31) - 1, 1 << 31, 1 << 40])
def test_whole_numbers_of_any_size_arrive(top):
    message = Members(epoch=0, step=1, round=1, values=np.array([0, top]))
    assert wire.decode(wire.encode(message)).values.tolist() == [0, top]


def floats(head, body):
    return msgpack.packb([0, 0, 1, 1, msgpack.ExtType(1, head + body)])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\xc1", "not valid msgpack"),
        (b"\x91" * 5000, "not valid msgpack"),
        (msgpack.packb([99]), "no known type"),
        (msgpack.packb([0, 0, 1]), "wrong fields"),
        (msgpack.packb([0, -1, 1, 1, [1.0]]), "epoch"),
        (msgpack.packb([0, 0, 1, 1, [float("nan")]]), "finite"),
        (floats(b"\x01\x01\0\0\0", np.array([np.nan]).tobytes()), "NaN"),
        (floats(b"\x01\x01\0\0\0", np.array([np.inf]).tobytes()), "infinity"),
        (floats(b"\x01\xff\xff\xff\xff", b"12345678"), "do not fill its shape"),
        (msgpack.packb([5, [], [], [5, [], [], []]]), "malformed Relay"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_a_bad_message_is_refused_with_its_cause(data, cause):
    with pytest.raises(PeerError, match=cause):
        wire.decode(data)


def test_a_frame_too_large_or_of_another_version_is_refused():
    with pytest.raises(PeerError, match="past the limit"):
        wire.decode_frame(bytes(limits.FRAME_BYTES + 1))
    with pytest.raises(PeerError, match="wire version 2, and this node speaks 1"):
        wire.decode_frame(msgpack.packb([2, *FRAME]))


LEAVES = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(),
    st.text(max_size=3),
    st.binary(max_size=9),
    st.builds(msgpack.ExtType, st.integers(0, 3), st.binary(max_size=21)),
    st.builds(msgpack.Timestamp, st.integers(0, 9)),
)
VALUES = st.recursive(
    LEAVES,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=6,
)


@st.composite
def damaged(draw):
    """Sound bytes with a part overwritten, or with one field replaced by any other value."""
    data = draw(st.sampled_from(sample()))
    if draw(st.booleans()):
        at = draw(st.integers(0, len(data)))
        return data[:at] + draw(st.binary(max_size=4)) + data[at + draw(st.integers(0, 4)) :]
    fields = msgpack.unpackb(data)
    fields[draw(st.sampled_from(list(fields) if isinstance(fields, dict) else range(len(fields))))] = draw(
        VALUES
    )
    return msgpack.packb(fields)


@settings(max_examples=1000)
@given(st.one_of(st.binary(max_size=64), damaged(), damaged()))
def test_any_bytes_are_refused_or_give_what_can_be_sent_again(data):
    codecs = [
        (wire.decode_frame, wire.encode_frame),
        (wire.decode, wire.encode),
        (lambda data: wire.decode_record(Hello, data), wire.encode_record),
    ]
    for decode, encode in codecs:
        with contextlib.suppress(PeerError):
            again = encode(decode(data))
            assert encode(decode(again)) == again
