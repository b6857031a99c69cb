"""What `deploy` tells its user: what has changed, what to do on which machine, and whether sharing would suit."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from importlib.metadata import version

import orjson

from ...agents.blueprint import Blueprint
from ...agents.node.setup import NodeSetup
from ...model import limits
from ...model.notices.notice import listed
from ...transport.carrier import BROKER, DEVICES, OPERATOR, label
from ..network import sharing_links
from . import systemd
from .plan import Placement
from .traffic import Forecast, forecast

_MODEL = ("model", "consensus", "window", "axes")


def describe_changes(plan: Placement, retired: Collection[str]) -> Iterator[str]:
    previous, roster = plan.previous, plan.blueprint.roster
    before = previous.owners()
    after = {
        sensor: roster.agents[owner]
        for sensor, owner in zip(roster.sensors, roster.owner.tolist(), strict=True)
    }
    now = orjson.loads(plan.blueprint.record().model_dump_json())
    passed = [f"{s} ({before[s]} to {after[s]})" for s in after if before.get(s, after[s]) != after[s]]
    for names, text in (
        ([agent for agent in plan.agents if agent not in previous.agents], "New gateway(s): {}."),
        ([agent for agent in previous.agents if agent not in plan.agents], "Removed gateway(s): {}."),
        (sorted(retired), "Retired keys: {}."),
        (
            [f"{sensor} (on {after[sensor]})" for sensor in after if sensor not in before],
            "New sensor(s): {}.",
        ),
        ([sensor for sensor in before if sensor not in after], "Removed sensor(s): {}."),
        (plan.just_moved, "Moved sensor(s): {}. Their readings from the old place do not count."),
        (passed, "Sensor(s) with a new owner: {}. Their stored readings stay behind, and do not count."),
        ([key for key in _MODEL if _differs(previous.network.get(key), now.get(key))], "Changed: {}."),
    ):
        if names:
            yield text.format(listed(names))


def describe_steps(
    plan: Placement, changed: Mapping[str, set[str]], retired: Collection[str], broker: str | None
) -> Iterator[str]:
    """`changed` has the files that differ, by folder. `broker` is "running", "reloaded", or None if there is none."""
    before = {label(agent) for agent in plan.previous.agents}
    hosts = {label(agent): address.host for agent, address in zip(plan.agents, plan.addresses, strict=True)}

    def machines(names: list[str]) -> str:
        return listed([f"{name} ({hosts[name]})" for name in names])

    if plan.previous.ledger.release != version("fieldmesh") and any(changed.get(name) for name in before):
        yield "Upgrade fieldmesh on each gateway before it gets its new folder, which an older release may refuse."
    if broker is not None and changed.get(BROKER):
        yield _broker_step(changed[BROKER], broker == "reloaded")
    if fresh := [name for name in hosts if name not in before]:
        yield f"On {machines(fresh)}: copy its folder there, then install and start its unit."
    if known := [name for name in hosts if name in before and changed.get(name)]:
        split = any("network.json" in changed[name] for name in known)
        yield (
            f"On {machines(known)}: copy its folder over the old one, which keeps its store, and restart its unit "
            f"(systemctl restart {systemd.name(known[0])}). "
            + (
                "Until all have restarted, old and new answer apart, as partial."
                if split
                else "One at a time will do."
            )
        )
    if gone := sorted(before - set(hosts)):
        yield f"On {listed(gone)}: stop and disable its unit. Its keys stop working as the steps above are done."
    if changed.get(OPERATOR):
        yield f"Wherever you query from: replace the folder {OPERATOR}."
    if DEVICES in retired:
        yield f"On each device: enter the new password in {DEVICES}/password."
    if retired and plan.config.settings.live.password_file:
        yield "On live.broker: change the password in live.password_file, which the retired gateway knows."


def _broker_step(files: set[str], reloaded: bool) -> str:
    unit = systemd.name(BROKER)
    if "mosquitto.conf" in files:
        return f"On the broker, first: copy {BROKER} there, and restart Mosquitto (systemctl restart {unit})."
    if reloaded:
        return "On the broker: nothing. It runs on this host, and was told to reload its files."
    return (
        f"On the broker, first: copy {BROKER} there, and reload Mosquitto (systemctl reload {unit}, or SIGHUP). "
        "Until then it drops new topics without a word, and lets retired keys in."
    )


def _differs(old: object, new: object) -> bool:
    """A later release writes keys that an earlier one did not know."""
    if isinstance(old, dict) and isinstance(new, dict):
        return any(_differs(value, new.get(key)) for key, value in old.items())
    return old != new


_SUITS_SENSORS = 1000  # beyond which the whole work is much for a gateway
_SUITS_BYTES = 100_000  # for an estimate; lock-step costs about that with a few dozen sensors


def advise(plan: Placement) -> str | None:
    built, every = plan.blueprint, plan.config.settings.live.every
    roster = built.roster
    if not 1 < len(roster.agents) <= limits.SHARING_AGENTS:
        return None
    if built.consensus == "share":
        tracks = (
            " Tracks come on top of that: some 26 bytes for each fix that a record holds."
            if plan.has_tracks
            else ""
        )
        return f"Traffic: {_spoken(_forecast(plan, built), every)}.{tracks}"
    if len(roster.sensors) > _SUITS_SENSORS or plan.has_tracks:  # which sharing would give away
        return None
    if (links := sharing_links(len(roster.agents), plan.config.settings.network)) is not None:
        roster = replace(roster, links=links)
    traffic = _forecast(plan, Blueprint(roster, built.model, "share", built.window))
    if traffic.estimate > _SUITS_BYTES:
        return None
    return (
        'Recommended for a network of this size: network.consensus = "share". No node then waits for another, and '
        f"sensors change with no restart.\nWith it, {_spoken(traffic, every)}.\nThe price: each node learns every "
        "sensor's count, average and scatter, and does the whole work."
    )


def _forecast(plan: Placement, blueprint: Blueprint) -> Forecast:
    return forecast(NodeSetup(plan.settings(0), plan.config.base, blueprint, 0))


def _spoken(traffic: Forecast, every: float) -> str:
    return (
        f"the busiest node sends and receives about {traffic.estimate / 1e3:,.1f} kB for an estimate: "
        f"{traffic.month / 1e6:,.0f} MB a month at one every {every:g} s (live.every)"
    )
