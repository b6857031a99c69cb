"""What the live page asks for every few seconds: how old the map is, how each gateway is, and the recent course."""

from typing import Any

import numpy as np

from ..node.results import Health
from .history import History
from .subject import Subject

_MOST_GATEWAYS = 100


def status(subject: Subject, history: History) -> dict[str, Any]:
    health = subject.node.health()
    moments = [moment for moment in history.moments if moment.ids]
    circular = subject.model.transform.circular  # directions have no lowest and no average
    means = [] if circular else [moment.values[1] for moment in moments]
    return {
        "estimate": history.version,
        "age": health.age,
        "every": subject.every,
        "stale": history.why_stale(health),
        "problems": [*health.problems, *health.warnings],
        "gateways": _gateways(subject, health, history),
        "history": {
            "times": [moment.time for moment in moments[: len(means)]],
            **{name: [float(over(mean)) for mean in means] for name, over in _OVER_SENSORS.items()},
        },
    }


_OVER_SENSORS = {"mean": np.mean, "lower": np.min, "upper": np.max}


def _gateways(subject: Subject, health: Health, history: History) -> list[dict[str, Any]]:
    roster = subject.roster
    lost = set(health.summary.lost_agents if health.summary else ())
    troubles = {
        **dict.fromkeys(health.missing_peers, "no direct link"),
        **dict.fromkeys(
            lost if health.summary else set(roster.agents) - {health.agent, *health.live_peers}, "not reached"
        ),
        **dict.fromkeys(health.held_peers, "held off: it keeps restarting"),
    }
    if health.state in ("degraded", "failed"):
        troubles[health.agent] = f"this node, {health.state}"
    sizes = dict(
        zip(roster.agents, np.bincount(roster.owner, minlength=len(roster.agents)).tolist(), strict=True)
    )
    kept = set(sorted(roster.agents, key=lambda agent: agent not in troubles)[:_MOST_GATEWAYS])
    return [
        {
            "id": agent,
            "state": troubles.get(agent)
            or f"{'this node' if agent == health.agent else 'up'}, {size:,} sensor{'s' * (size != 1)}",
            "well": agent not in troubles,
            "history": [agent not in lost for lost in history.absences],
        }
        for agent, size in sizes.items()
        if agent in kept
    ]
