"""The traffic that a sharing network will cause, worked out before it runs."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...agents.node.setup import NodeSetup
from ...agents.sharing.summaries import record_of
from ...model.arrays import Indices
from ...model.cautions import Histogram
from ...model.observations import UNTIMED, HeldReadings, Observations, width_for
from ...transport import wire
from ...transport.carrier import label

_MONTH, _NOW = 30 * 86_400, 2_000_000_000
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
    """Of a usual record, if each sensor has a few readings in each step."""
    model, window, every = setup.blueprint.model, setup.blueprint.window, setup.settings.live.every
    width, steps = 1, np.array([UNTIMED])
    if window is not None:
        time = model.settings.time
        width = width_for(np.array([0]), np.array([round(1000 * window) - 1]), spare=1)
        width = round(1000 * time.step) if time and time.step else width
        changed = math.ceil(1000 * every / width)
        if time is None and (1000 * every % width or 1000 * window % width):
            changed += 1  # the window's start cuts a step in two
        steps = _NOW * 1000 // width + np.arange(changed)
    table = Observations.blank(np.repeat(np.arange(sensors), len(steps)), model.quantities)
    ones = np.ones(len(table))
    table = replace(table, step=np.resize(steps, len(table)), count=5 * ones, average=ones, scatter=ones)
    if names := model.settings.calibration.covariates:
        table = replace(table, covariates=np.ones((len(table), len(names))))
    histogram = Histogram.of(model.settings.transform, np.zeros(1000)).counts
    held = HeldReadings(table, width, np.arange(sensors), model.quantities, histogram)
    record = record_of(
        model, held, owner=0, version=1000, base=1, now=_NOW, call=0, signature="0" * _SIGNATURE
    )
    return len(wire.encode(record))
