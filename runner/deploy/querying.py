"""What the commands ask of a node: which one the user means, the question or the change, and its answer in words."""

import time
from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import asynccontextmanager, closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...agents.node.own_sensors import FIXED_ROSTER, OwnSensors
from ...agents.node.results import Health, NodeEstimate
from ...agents.node.service import Client
from ...agents.node.settings import NODE_FILE, AccessSettings, load_settings, read_bytes, read_toml
from ...agents.node.setup import NodeSetup, open_call
from ...agents.node.store import Store
from ...model.errors import InputError, RunError
from ...model.geometry.sites import GEOGRAPHIC, Sites
from ...model.posterior.placement import Action, Advice
from ...model.schema import suggest
from ...transport.carrier import OPERATOR, Address, label

_TRIED = 10


class Target(NamedTuple):
    settings: AccessSettings
    base: Path
    agent: str | None
    address: Address | None
    others: tuple[str, ...] = ()  # to try in turn, where any node will do


def node_file(path: Path, agent: str | None) -> Path | None:
    """The config of a deployed node, from itself, its folder or the deployment's. None for a run's config."""
    if not path.is_dir():
        read_bytes(path)  # says why, if it cannot be read
        try:
            return path if "format" in read_toml(path) else None
        except InputError:
            if path.name == NODE_FILE:
                raise
            return None  # the reader of a run's config knows more encodings
    if (path / NODE_FILE).exists():
        return path / NODE_FILE
    if agent is not None and (found := path / label(agent) / NODE_FILE).exists():
        return found
    known = sorted(each.parent.name for each in path.glob(f"[!_]*/{NODE_FILE}"))
    if not known:
        raise InputError(
            f"{path} holds no {NODE_FILE}, and no agent's folder. `fieldmesh deploy` writes them."
        )
    if agent is None:
        raise InputError(f"{path} holds {len(known):,} agents. Say which, with --id.")
    raise InputError(f'{path} holds no agent "{agent}". {suggest(agent, known[:20])}')


def names_a_node(target: str) -> bool:
    """As against a file of another kind."""
    return Path(target).is_dir() or target.endswith(".toml") or _is_address(target)


def _is_address(target: str) -> bool:
    return not Path(target).exists() and target.rpartition(":")[2].isdigit() and ":" in target


def find_node(target: str, agent: str | None, address: str | None, overrides: Sequence[str]) -> Target:
    path, place = Path(target), None if address is None else Address.parse(address)
    if _is_address(target):
        return Target(AccessSettings(), Path(), agent, Address.parse(target))
    if (path / OPERATOR / NODE_FILE).exists():
        path = path / OPERATOR
    if (file := node_file(path, agent)) is not None:
        settings, base = load_settings(file), file.parent
    else:
        from ..config import load_config
        from .plan import Placement

        settings, base = Placement(load_config(path, overrides)).settings(None), path.parent
    known = list(settings.tcp.addresses)
    others = tuple(known[1:_TRIED]) if agent is None and place is None and settings.agent is None else ()
    if agent is None and place is None:
        agent = settings.agent or next(iter(known), None)
    if settings.agent is None and agent is not None and agent not in known:
        raise InputError(f'{target}: there is no agent "{agent}". {suggest(agent, known[:20])}')
    if settings.transport == "mqtt" and settings.agent is not None and agent not in (None, settings.agent):
        raise InputError(f"Through the broker, an agent may ask only itself. Use the folder {OPERATOR}.")
    return Target(settings, base, agent, place, others)


_SLACK = 2.0  # so that the node's own word on a timeout, which says more, comes first
_NEXT_LINE = "\n" + " " * 15
_EACH = 5.0  # seconds for a node to show that it is there, if others could be asked


async def ask_node(
    node: Target,
    points: list[str] | Path | None,
    fresh: bool,
    timeout: float,
    ahead: float = 0.0,
    at: float | None = None,
) -> Health | NodeEstimate:
    if points is None:
        _, (health, _, _) = await _first_to_answer(node, timeout)
        return health
    node, _, sites = await find_points(node, points, timeout)
    async with calling(node, timeout) as client:
        return await client.estimate(sites, fresh, timeout, ahead, at)


async def ask_advice(
    node: Target, wanted: Mapping[Action, int], candidates: Path | None, timeout: float
) -> list[Advice]:
    if candidates is None:
        (node, _), among = await _first_to_answer(node, timeout), None
    else:
        node, _, among = await find_points(node, candidates, timeout)
    async with calling(node, timeout) as client:
        return [await client.advise(action, count, among, timeout) for action, count in wanted.items()]


async def find_points(node: Target, points: list[str] | Path, timeout: float) -> tuple[Target, Health, Sites]:
    """A node that answers, its health, and the points with the coordinates and covariates that it needs."""
    node, (health, axes, covariates) = await _first_to_answer(node, timeout)
    if isinstance(points, Path):
        from ...files.inputs.points import load_points

        return node, health, load_points(points, None, axes, covariates)
    return node, health, parse_points(points, axes, covariates)


@asynccontextmanager
async def calling(node: Target, timeout: float) -> AsyncGenerator[Client]:
    """A call of its own, because a node hangs up on a client that is silent while it reads a long file."""
    async with open_call(node.settings, node.base, node.agent, timeout + _SLACK, node.address) as ask:
        yield Client(ask)


async def _first_to_answer(
    node: Target, timeout: float
) -> tuple[Target, tuple[Health, tuple[str, ...], tuple[str, ...]]]:
    patience = (min(timeout, _EACH) if node.others else timeout) + _SLACK
    errors: list[RunError] = []
    for agent in (node.agent, *node.others):
        try:
            async with open_call(node.settings, node.base, agent, patience, node.address, insist=True) as ask:
                return node._replace(agent=agent), await Client(ask).describe()
        except RunError as error:
            errors.append(error)
    raise RunError(f"{errors[0]}{f' Nor did {len(node.others)} more answer.' if node.others else ''}")


def parse_points(texts: list[str], axes: tuple[str, ...], covariates: tuple[str, ...]) -> Sites:
    names = (*axes, *covariates)
    rows: list[list[float]] = []
    for text in texts:
        try:
            rows.append([float(word) for word in text.replace(",", " ").split()])
        except ValueError:
            rows.append([])
        if len(rows[-1]) != len(names):
            raise InputError(f"--at {text}: a point of this network is the numbers {','.join(names)}.")
    table = np.array(rows)
    columns = dict(zip(covariates, table[:, len(axes) :].T, strict=True))
    return Sites.of(table[:, : len(axes)], columns, geographic=axes[:2] == GEOGRAPHIC, what="--at")


def describe_field(found: NodeEstimate) -> str:
    columns = [
        [name, *(f"{value:.{12 if name in found.points.axes else 7}g}" for value in column)]
        for name, column in found.columns().items()
    ]
    widths = [max(map(len, column)) for column in columns]
    rows = zip(*columns, strict=True)
    return "\n".join(
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows
    )


def describe_health(health: Health) -> str:
    lines = {
        "agent": health.agent,
        "state": health.state + (f": {health.failure}" if health.failure else ""),
        "epoch": str(health.epoch),
        "live peers": ", ".join(health.live_peers) or "none",
        "missing peers": ", ".join(health.missing_peers) or "none",
        "readings": f"{health.readings:,} taken, {health.readings_used:,} in the estimate, "
        f"{health.readings_refused:,} refused",
        "estimate": "none yet",
    }
    if (summary := health.summary) is not None:
        state = "converged" if summary.converged else "not converged"
        lines["estimate"] = f"{health.age:.1f} s old, {state}, from {summary.sensors_used:,} sensor(s)"
        lines["partial"] = f"it lacks agent(s) {', '.join(summary.lost_agents)}" if summary.partial else ""
        lines["suspects"] = ", ".join(summary.suspects or health.suspects)
        lines["left out"] = ", ".join(summary.left_out)
        lines["silent"] = ", ".join(summary.silent)
    lines["calibration"] = _NEXT_LINE.join(
        f"{sensor}: gain {own.gain:.3g} ± {own.gain_std:.2g}, offset {own.offset:.3g} ± {own.offset_std:.2g}"
        for sensor, own in health.calibration.items()
    )
    lines["held off"] = ", ".join(health.held_peers)
    if len(set(health.peer_releases.values())) > 1:
        lines["releases"] = ", ".join(
            f"{peer} runs {release}" for peer, release in health.peer_releases.items()
        )
    told = [*health.warnings, *(summary.warnings if summary else ())]
    lines["problems"] = _NEXT_LINE.join(health.problems)
    lines["warnings"] = _NEXT_LINE.join(warning for warning in told if warning not in health.problems)
    return "\n".join(f"{name:<15}{text}" for name, text in lines.items() if text)


def change_sensors(setup: NodeSetup, action: str, sensor: str, at: str) -> str:
    """What `fieldmesh sensor` does. Gives what to tell the user."""
    if setup.blueprint.consensus != "share":
        raise InputError(FIXED_ROSTER)
    if setup.settings.store is None:
        raise InputError(f'agent "{setup.agent}" keeps no store, so a change cannot reach it. Give --store.')
    with closing(Store(setup.base / setup.settings.store)) as store:
        sensors, sites = OwnSensors(setup, store, time.time), setup.blueprint.roster.sites
        if action == "list":
            return _table(sensors, setup.index)
        if action == "remove":
            sensors.remove(sensor)
        else:
            place = parse_points([at], sites.axes, tuple(sites.covariates))
            covariates = {name: float(column[0]) for name, column in place.covariates.items()}
            (sensors.add if action == "add" else sensors.move)(sensor, place.coordinates[0], covariates)
    done = {"add": "added", "move": "moved", "remove": "removed"}[action]
    return f'Sensor "{sensor}" is {done}. The others hear of it from agent "{setup.agent}", as soon as that runs.'


def _table(sensors: OwnSensors, agent: int) -> str:
    roster = sensors.present.roster
    columns = [*roster.sites.coordinates.T, *roster.sites.covariates.values()]
    rows = [
        [roster.sensors[place], *(f"{column[place]:.12g}" for column in columns)]
        for place in roster.owned[agent].tolist()
    ]
    return "\n".join(map("\t".join, [["sensor", *roster.sites.axes, *roster.sites.covariates], *rows]))
