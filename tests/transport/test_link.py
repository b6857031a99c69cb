import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fieldmesh.model import limits
from fieldmesh.model.errors import PeerError
from fieldmesh.transport.link import CHUNK_BYTES, Arrival, Links, Timing, Turn
from fieldmesh.transport.wire import decode_frame, encode_frame

TIMING = Timing(retry=1, longest_retry=1, timeout=200)


class Pair:
    """Agents 0 and 1, on a wire that loses, repeats and reorders."""

    def __init__(self, seed=0, loss=0.0):
        self.random, self.loss, self.now = random.Random(seed), loss, 0
        self.ends = [Links(me, [1 - me], b"model", TIMING, 1, 0) for me in (0, 1)]
        self.events = [[], []]
        self.flying = []

    def run(self, steps):
        for _ in range(steps):
            self.now += 1
            for me, end in enumerate(self.ends):
                self.events[me] += end.tick(self.now)[0]
                for peer, frame in end.flush(self.now):
                    assert len(frame) <= limits.FRAME_BYTES
                    copies = 0 if self.random.random() < self.loss else 1 + (self.random.random() < self.loss)
                    self.flying += [(peer, frame)] * copies
            self.random.shuffle(self.flying)
            late = int(len(self.flying) * self.loss * 0.99)
            self.flying, landing = self.flying[:late], self.flying[late:]
            for me, frame in landing:
                self.events[me] += self.ends[me].receive(1 - me, frame, self.now)
        return self

    def told(self, me):
        return [event.payload if isinstance(event, Arrival) else event.up for event in self.events[me]]


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.lists(st.tuples(st.integers(0, 1), st.binary(min_size=1, max_size=5))))
def test_messages_arrive_once_and_in_order_at_half_loss(seed, letters):
    pair = Pair(seed, loss=0.5)
    for sender, payload in letters:
        pair.ends[sender].send(1 - sender, payload, pair.now)
        pair.run(seed % 3)
    pair.run(120)
    for me in (0, 1):
        assert pair.told(me) == [payload for sender, payload in letters if sender != me]


@pytest.mark.parametrize("size", [CHUNK_BYTES, CHUNK_BYTES + 1, 10 * limits.FRAME_BYTES])
def test_a_message_larger_than_a_frame_arrives_whole(size):
    pair, payload = Pair(loss=0.2), random.Random(1).randbytes(size)
    pair.ends[0].send(1, payload, 0)
    assert pair.run(60).told(1) == [payload]


def test_an_idle_link_stays_up():
    pair = Pair(loss=0.5).run(2000)
    assert pair.events == [[], []]
    assert pair.ends[0].live() == [1]


def test_a_silent_peer_is_lost_and_taken_back_without_the_old_messages():
    pair = Pair().run(5)
    pair.loss = 1.0
    pair.ends[0].send(1, b"old", pair.now)
    assert pair.run(210).events[0] == [Turn(1, False, "the peer is silent")]
    pair.loss = 0.0
    pair.run(40).ends[0].send(1, b"new", pair.now)
    assert pair.run(5).told(1) == [False, True, b"new"]


@pytest.mark.parametrize("session", [5000, 1], ids=["later", "with its clock set back"])
def test_a_restarted_peer_gets_a_new_stream(session):
    pair = Pair()
    pair.ends[1] = Links(1, [0], b"model", TIMING, 1000, 0)
    pair.ends[0].send(1, b"old", 0)
    pair.run(5).ends[1] = Links(1, [0], b"model", TIMING, session, pair.now)
    pair.run(450).ends[0].send(1, b"new", pair.now)
    assert pair.run(5).told(0) == [False, True]
    assert [told for told in pair.told(1) if isinstance(told, bytes)] == [b"old", b"new"]


def test_a_peer_that_lets_the_buffer_fill_is_given_up(monkeypatch):
    monkeypatch.setattr(limits, "LINK_BUFFER_BYTES", 1000)
    end = Pair().run(5).ends[0]
    assert end.send(1, bytes(600), 5) == []
    assert end.send(1, bytes(600), 5) == [Turn(1, False, "the peer stalls: the buffer for it is full")]


def test_a_message_past_the_limit_costs_the_link(monkeypatch):
    monkeypatch.setattr(limits, "MESSAGE_BYTES", CHUNK_BYTES)
    pair = Pair().run(5)
    pair.ends[0].send(1, bytes(8 * CHUNK_BYTES), pair.now)
    assert "past the limit" in pair.run(3).events[1][0].cause
    assert not any(isinstance(event, Arrival) for event in pair.events[1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"fingerprint": b"other"}, "different model or roster"),
        ({"sender": 2}, "forged sender"),
        ({"acknowledged": 9}, "more than was sent"),
        ({"acknowledged": 9, "session": 77}, "more than was sent"),
    ],
)
def test_a_refused_frame_leaves_the_link_as_it_was(change, cause):
    pair = Pair().run(5)
    pair.ends[0].send(1, b"sound", pair.now)
    [(_, frame)] = pair.ends[0].flush(pair.now)
    with pytest.raises(PeerError, match=cause):
        pair.ends[1].receive(0, encode_frame(decode_frame(frame)._replace(**change)), pair.now)
    assert pair.run(5).told(1) == [b"sound"]
