"""A node's health and field in Prometheus's text format. docs/live/web.md lists the metrics."""

from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ...model import limits
from ..node.results import Health, NetworkSummary
from .recent import RecentEstimates
from .view import NodeView

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Metrics(Collector):
    def __init__(self, view: NodeView, recent: RecentEstimates, answered: Mapping[int, int]) -> None:
        self._view = view
        self._recent = recent
        self._answered = answered
        self._version = version("fieldmesh")
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(self)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        health = self._view.node.health()
        yield from self._of_node(health)
        yield from self._counters(health)
        if health.summary is not None:
            yield from self._of_estimate(health.summary)
        if self._recent.why_stale(health) is None:  # or a graph would go on drawing the last value
            yield from self._of_field()

    def _of_node(self, health: Health) -> Iterator[Metric]:
        settings = self._view.setup.settings
        about = (health.agent, self._version, settings.quantity, settings.unit or "")
        yield _family(
            "node_info", "Who the node is, and what it maps.", "agent version quantity unit", [(about, 1)]
        )
        links = [((peer,), peer in health.live_peers) for peer in (*health.live_peers, *health.missing_peers)]
        yield _family("link_up", "Whether the link to a neighbour is up.", "peer", links)
        gauges = {
            "ready": ("Whether the node can answer.", health.can_answer),
            "problems": ("Faults that the node's health names.", len(health.problems)),
            "estimate_age_seconds": ("Time since the last estimate.", health.age),
            "estimate_interval_seconds": ("The time between estimates that is set.", self._view.every),
            "clock_offset_seconds": ("How far the node's clock is from its peers'.", health.clock_offset),
            "certificate_expiry_timestamp_seconds": (
                "When its certificate expires.",
                health.certificate_expires,
            ),
        }
        for name, (meaning, value) in gauges.items():
            if value is not None:
                yield _family(name, meaning, "", [((), value)])

    def _counters(self, health: Health) -> Iterator[Metric]:
        taken = health.readings - self._view.restored  # Prometheus takes a counter that falls to have been 0
        yield CounterMetricFamily("fieldmesh_readings", "Readings taken since the node started.", taken)
        yield CounterMetricFamily(
            "fieldmesh_readings_refused", "Readings that it refused.", health.readings_refused
        )
        yield CounterMetricFamily(
            "fieldmesh_estimates", "Estimates since the node started.", self._recent.count
        )
        requests = CounterMetricFamily("fieldmesh_http_requests", "Requests, by status.", labels=["code"])
        for code, count in sorted(self._answered.items()):
            requests.add_metric([str(code)], count)
        yield requests

    def _of_estimate(self, summary: NetworkSummary) -> Iterator[Metric]:
        yield _family(
            "estimate_converged", "Whether the last estimate converged.", "", [((), summary.converged)]
        )
        yield _family("estimate_warnings", "Warnings that came with it.", "", [((), len(summary.warnings))])
        lost, agents = set(summary.lost_agents), self._view.roster.agents
        rows = [((agent,), agent not in lost) for agent in agents]
        yield _family("agent_up", "Whether an agent took part in the last estimate.", "agent", rows)
        yield _family(
            "sensors_used", "Sensors that count in the last estimate.", "", [((), summary.sensors_used)]
        )
        yield _family("events", "Events that last.", "", [((), len(summary.events))])
        in_event = sorted({sensor for event in summary.events for sensor in event.sensors})
        rows = [((sensor,), 1) for sensor in in_event[: limits.HISTORY_SENSORS]]
        yield _family("sensor_in_event", "1 for each sensor that sees one.", "sensor", rows)
        troubled = {"suspect": summary.suspects, "left_out": summary.left_out, "silent": summary.silent}
        counts = [((trouble,), len(sensors)) for trouble, sensors in troubled.items()]
        yield _family("sensors_troubled", "Sensors with each kind of trouble.", "trouble", counts)
        named = [
            ((sensor, trouble), 1)
            for trouble, ids in troubled.items()
            for sensor in ids[: limits.HISTORY_SENSORS]
        ]
        yield _family("sensor_trouble", "1 for each sensor that has some trouble.", "sensor trouble", named)

    def _of_field(self) -> Iterator[Metric]:
        if (field := self._recent.latest) is None:
            return
        sensors = [(sensor,) for sensor in self._recent.snapshots[-1].ids]
        meanings = {
            "mean": "The field at a sensor's place, in the unit of fieldmesh_node_info.",
            "std": "Its standard deviation, on the model's scale.",
            "lower": "The lower end of its 95% band.",
            "upper": "The upper end of its 95% band.",
        }
        for name, meaning in meanings.items():
            yield _family(
                f"field_{name}", meaning, "sensor", zip(sensors, getattr(field, name).tolist(), strict=True)
            )


def _family(name: str, meaning: str, labels: str, rows: Iterable[tuple[tuple[str, ...], float]]) -> Metric:
    family = GaugeMetricFamily(f"fieldmesh_{name}", meaning, labels=labels.split())
    for values, number in rows:
        family.add_metric(values, float(number))
    return family
