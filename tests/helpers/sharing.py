"""For the tests of sharing: a clock to set, and a network of agents whose messages the test carries."""

from collections import deque

import numpy as np
from deployed import POINTS, first

from fieldmesh.agents.events import Ask, Delivery, LinkChange, Observe, Report, Timer
from fieldmesh.agents.kinds import new_agent
from fieldmesh.protocols.messages import Failure
from fieldmesh.protocols.network.mailbox import Send
from fieldmesh.transport import wire

SHARE = {"network": {"consensus": "share"}}


def close(found, wanted):
    np.testing.assert_allclose(found.mean, wanted.mean, atol=1e-7)
    np.testing.assert_allclose(found.std, wanted.std, atol=1e-7)


async def alike(network, holds=lambda summary: not summary.partial, points=POINTS):
    """The field, once it passes the test and has the same bits at every node."""

    async def found():
        if not all(node.health().state in ("ready", "degraded") for node in network):
            return None
        fields = [await node.estimate(points, fresh=False) for node in network]
        same = len({field.mean.tobytes() + field.std.tobytes() for field in fields}) == 1
        return fields[0] if same and all(holds(field.summary) for field in fields[1:]) else None

    return await first(found, holds)


class Bench:
    """Messages go through the wire format, and with `keys` are signed as a host would."""

    def __init__(self, blueprint, keys=()):
        self.blueprint, self.keys = blueprint, keys
        self.agents = [new_agent(blueprint, index) for index in range(len(blueprint.roster.agents))]
        self.outcomes, self.sent, self.cut = {}, [], set()
        self._mail = deque()

    def give(self, index, event):
        outputs = self.agents[index].handle(event)
        for output in outputs:
            if isinstance(output, Send):
                message = (
                    self.keys[index].sign(self.blueprint, output.message) if self.keys else output.message
                )
                for peer in set(output.peers) - self.cut if index not in self.cut else ():
                    self.sent.append((index, peer, message))
                    self._mail.append((peer, Delivery(index, wire.decode(wire.encode(message)))))
            elif isinstance(output, Report | Failure):
                self.outcomes[index] = output
        return outputs

    def everyone(self, event):
        for index in range(len(self.agents)):
            self.give(index, event)
        self.settle()

    def settle(self):
        while self._mail or any(agent.unsettled for agent in self.agents):
            while self._mail:
                self.give(*self._mail.popleft())
            for index, agent in enumerate(self.agents):
                if agent.unsettled:
                    self.give(index, Timer())

    def observe(self, sensors, values, times=None):
        owners = self.blueprint.roster.owner[sensors]
        for index in np.unique(owners).tolist():
            own = owners == index
            given = {
                "sensors": sensors[own],
                "values": values[own],
                "times": None if times is None else times[own],
            }
            self.give(index, Observe(**given))

    def link(self, index, up):
        """All links of an agent."""
        (self.cut.discard if up else self.cut.add)(index)
        for peer in self.blueprint.roster.neighbours[index]:
            self.give(peer, LinkChange(peer=index, up=up))
            self.give(index, LinkChange(peer=peer, up=up))

    def restart(self, index):
        """With nothing."""
        self.link(index, False)
        self.agents[index] = new_agent(self.blueprint, index)
        self.link(index, True)

    def field(self, index, points, **options):
        (answer,) = self.give(index, Ask(request=0, coordinates=points, **options))
        return self.blueprint.model.transform.field(None, answer.at_points)
