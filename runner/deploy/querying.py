"""Puts a user's question to a running node, and its answer into words."""

from pathlib import Path

import numpy as np

from ...agents.node.config.access import open_call
from ...agents.node.peers.watch import FIRST_RELEASE
from ...agents.node.results import Health, NodeEstimate
from ...agents.node.service import Client
from ...model.errors import InputError, RunError
from ...model.geometry.sites import GEOGRAPHIC, Sites
from .finding import Target

_SLACK = 2.0  # so that the node's own word on a timeout, which says more, comes first
_NEXT_LINE = "\n" + " " * 15
_EACH = 5.0  # seconds for a node to show that it is there, if others could be asked


async def ask_node(
    node: Target, points: list[str] | Path | None, fresh: bool, timeout: float, ahead: float = 0.0
) -> Health | NodeEstimate:
    node, (health, axes, covariates) = await _first_to_answer(node, timeout)
    if points is None:
        return health
    if isinstance(points, Path):
        from ...files.inputs.points import load_points

        sites = load_points(points, None, axes, covariates)
    else:
        sites = parse_points(points, axes, covariates)
    # A call of its own, because a node hangs up on a client that is silent while it reads a long file.
    async with open_call(node.settings, node.base, node.agent, timeout + _SLACK, node.address) as ask:
        return await Client(ask).estimate(sites, fresh, timeout, ahead)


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
    lines["held off"] = ", ".join(health.held_peers)
    if len(set(health.peer_releases.values())) > 1 or FIRST_RELEASE in health.peer_releases.values():
        lines["releases"] = ", ".join(
            f"{peer} runs {release}" for peer, release in health.peer_releases.items()
        )
    told = [*health.warnings, *(summary.warnings if summary else ())]
    lines["problems"] = _NEXT_LINE.join(health.problems)
    lines["warnings"] = _NEXT_LINE.join(warning for warning in told if warning not in health.problems)
    return "\n".join(f"{name:<15}{text}" for name, text in lines.items() if text)
