"""What `deploy` says of `consensus = "share"`: where it would suit, and the traffic to expect."""

from dataclasses import replace

from ....agents.blueprint import Blueprint
from ....agents.node.config.setup import NodeSetup
from ....agents.node.sharing.traffic import Forecast, forecast
from ....model import limits
from ...network import sharing_links
from ..plan import Placement

_SUITS_SENSORS = 1000  # beyond which the whole work is much for a gateway
_SUITS_BYTES = 100_000  # for an estimate; lock-step costs about that with a few dozen sensors


def advise(plan: Placement) -> str | None:
    built, every = plan.blueprint, plan.config.settings.live.every
    roster = built.roster
    if not 1 < len(roster.agents) <= limits.SHARING_AGENTS:
        return None
    if built.consensus == "share":
        return f"Traffic: {_spoken(_forecast(plan, built), every)}."
    if len(roster.sensors) > _SUITS_SENSORS:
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
