"""The traffic that a sharing network will cause, worked out before it runs."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....model.arrays import Indices
from ....protocols.messages import Summaries
from ....transport import wire
from ....transport.carrier import label
from ...sharing.tables import SummaryTable
from ..setup import NodeSetup

_MONTH = 30 * 86_400
_FRAME, _TLS = 40, 22  # bytes: of a frame with no message, and around each record of TLS 1.3
_SIGNATURE = 80
_MQTT_PING = 2 * (2 + _TLS)


class Forecast(NamedTuple):
    """Bytes that the busiest node sends and receives, with TLS, and without the headers of TCP and IP."""

    estimate: float
    month: float


def forecast(setup: NodeSetup) -> Forecast:
    """`setup` is that of any node. It counts no queries, no readings from devices, and no reconnections."""
    settings, roster = setup.settings, setup.blueprint.roster
    live, mqtt = settings.live, settings.transport == "mqtt"
    longest = max(len(label(agent)) for agent in roster.agents)
    envelope = 4 + mqtt * (len(f"{settings.mqtt.prefix}/link//") + 2 * longest)
    round_trip = 2 * (_FRAME + _TLS + envelope)  # each frame is acknowledged
    load = np.zeros(len(roster.agents))
    for owner, sensors in enumerate(roster.owned):
        load += _crossings(roster.neighbours, owner) * (_record_bytes(setup, len(sensors)) + round_trip)
    probes = live.every // (setup.quiet + live.timeout / 2)
    load += probes * round_trip * np.array([len(peers) for peers in roster.neighbours])
    busiest = float(load.max()) + mqtt * _MQTT_PING * live.every / max(setup.quiet / 2, 15)
    return Forecast(busiest, busiest * _MONTH / live.every)


def _crossings(neighbours: Sequence[tuple[int, ...]], owner: int) -> Indices:
    """How often each agent sends or receives one record, by the rule of `Gossip.pass_on`."""
    counts, reached = [0] * len(neighbours), {owner}
    queue = deque([(owner, set[int]())])
    while queue:
        agent, told = queue.popleft()
        for peer in set(neighbours[agent]) - told:
            counts[agent] += 1
            counts[peer] += 1
            if peer not in reached:
                reached.add(peer)
                queue.append((peer, {agent, *neighbours[agent]}))
    return np.array(counts)


def _record_bytes(setup: NodeSetup, sensors: int) -> int:
    """Of a typical record: an average and a scatter for each sensor."""
    model, now = setup.blueprint.model, 2_000_000_000
    steps = np.full(sensors, now // 600 if model.settings.time else 0)
    rows = np.ones((sensors, 5 if model.transform.circular else 3))
    record = Summaries(
        owner=0,
        version=1000,
        call=0,
        more=False,
        now=now,
        since=now,
        until=now,
        end=now,
        start=now,
        signature="0" * _SIGNATURE,
        **SummaryTable(np.arange(sensors), steps, rows).fields(),
    )
    return len(wire.encode(record))
