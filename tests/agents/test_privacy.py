"""Agents send only over links, and single readings stay at home."""

import numpy as np
import pytest
from networks import scenario, simulate
from pydantic import BaseModel

from fieldmesh.agents.events import Ask, Delivery
from fieldmesh.agents.hosts.simulation import Observer
from fieldmesh.model.errors import RunError
from fieldmesh.protocols.messages import Partial
from fieldmesh.protocols.network.mailbox import Send

RADIO = 0.32


class Wiretap(Observer):
    """Keeps (sender, receiver, message) for each delivery. `meddle` may add to what an agent sends."""

    def __init__(self, meddle=lambda agent, event: []):
        self.heard, self.meddle = [], meddle

    def wrap(self, handler, clock):
        agent = handler.index
        handle = handler.handle

        def tapped(event):
            if isinstance(event, Delivery):
                self.heard.append((event.peer, agent, event.message))
            return handle(event) + self.meddle(agent, event)

        handler.handle = tapped
        return handler

    def numbers(self):
        return np.concatenate([part for _, _, message in self.heard for part in numbers_in(message)])


def numbers_in(value):
    if isinstance(value, BaseModel | dict):
        value = list(dict(value).values())
    if isinstance(value, list | tuple):
        return [part for item in value for part in numbers_in(item)]
    return [np.ravel(value)] if isinstance(value, float | np.ndarray) else []


def leaks(tap, case):
    private = np.concatenate([own for own in case.readings if len(own) > 1])
    sent = np.sort(np.abs(tap.numbers()))
    return int(
        np.count_nonzero(np.searchsorted(sent, private - 1e-12) != np.searchsorted(sent, private + 1e-12))
    )


async def listen(case, tap, **sections):
    async with simulate(case, tap, **sections) as network:
        await network.settle()
        await network.ask([(0, Ask(request=0, coordinates=case.points))])


@pytest.mark.parametrize("consensus", ["tree", "gossip"])
@pytest.mark.parametrize("model", [{}, {"kernel": {}, "noise": {}}], ids=["given", "fitted"])
async def test_messages_keep_to_the_radio_range_and_hold_no_single_reading(consensus, model):
    case, tap = scenario(5, 24, support=0.6), Wiretap()
    await listen(case, tap, network={"radio_range": RADIO, "consensus": consensus}, **model)

    senders, receivers, messages = zip(*tap.heard, strict=True)
    assert {"Share", "Partial", "Relay", "ZQuery", "ZReply"} <= {message.kind for message in messages}
    assert (
        np.linalg.norm(case.positions[list(senders)] - case.positions[list(receivers)], axis=1).max() <= RADIO
    )
    assert leaks(tap, case) == 0


async def test_the_wiretap_would_catch_a_leak():
    case = scenario(5, 24, support=0.6)
    talker = next(sensor for sensor, own in enumerate(case.readings) if len(own) > 1)
    peer = case.job().blueprint.roster.neighbours[talker][0]
    leak = Send((peer,), Partial(epoch=99, step=1, round=1, values=case.readings[talker][:1]))
    tap = Wiretap(lambda agent, event: [leak] * (agent == talker))
    await listen(case, tap)
    assert leaks(tap, case) == 1


async def test_the_simulator_refuses_a_message_where_there_is_no_link():
    case = scenario(5, 24, support=0.6)
    far = int(np.linalg.norm(case.positions - case.positions[0], axis=1).argmax())
    stray = Send((far,), Partial(epoch=99, step=1, round=1, values=[0.0]))
    with pytest.raises(RunError, match="shares no link"):
        await listen(
            case, Wiretap(lambda agent, event: [stray] * (agent == 0)), network={"radio_range": RADIO}
        )
