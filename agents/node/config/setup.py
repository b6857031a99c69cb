"""All that one node starts from: its settings, the blueprint, and the readings that it was deployed with."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from ....model.arrays import runs
from ....model.errors import InputError
from ....model.schema import Floats, Record, parse, suggest
from ...blueprint import Blueprint, BlueprintRecord
from ...events import Observe
from ...plugins import load_plugins
from ...sharing.steps import live_window
from ...web.settings import WebSettings
from .settings import FORMAT, NODE_FILE, NodeSettings, load_settings, read_bytes, require_format


@dataclass(frozen=True, eq=False)
class NodeSetup:
    settings: NodeSettings
    base: Path  # that the paths in the settings start from
    blueprint: Blueprint
    index: int
    readings: Observe | None = None

    @property
    def agent(self) -> str:
        return self.blueprint.roster.agents[self.index]

    @property
    def pace(self) -> float | None:
        """The seconds between windows, where each node ends them by its own clock."""
        return self.settings.live.every if self.blueprint.consensus == "share" else None

    @property
    def quiet(self) -> float:
        """For how long a link may rest unprobed. Sharing nodes hear from each other at each window's end anyway."""
        return min(self.pace or 0.0, 15 * self.settings.live.timeout)

    def sensors(self) -> dict[str, int]:
        """The agent's own sensors, each with its place in the roster."""
        roster = self.blueprint.roster
        return {roster.sensors[place]: place for place in roster.owned[self.index].tolist()}

    def serving(self, listen: str) -> "NodeSetup":
        """The same, with a web server at this address."""
        web = parse(WebSettings, self.settings.web.model_dump() | {"listen": listen}, "--web")
        return replace(self, settings=self.settings.model_copy(update={"web": web}))


class _Series(Record):
    values: Floats
    times: Floats | None = None
    errors: Floats | None = None


class _ReadingsFile(Record):
    format: int = FORMAT
    sensors: dict[str, _Series]


def load_setup(path: Path, plugins: Mapping[str, object] | None = None) -> NodeSetup:
    """`path` is a node's config, or the folder that holds it. `plugins` add to those that it names."""
    path = path / NODE_FILE if path.is_dir() else path
    settings, base = load_settings(path), path.absolute().parent
    if settings.agent is None:
        raise InputError(f"{path} names no agent, so it serves only for `fieldmesh query`.")
    network = base / settings.network
    record = parse(BlueprintRecord, _read_json(network, "version"), str(network))
    code = {**load_plugins(settings.plugins, base), **(plugins or {})}
    window = live_window(record.model, record.consensus, settings.live.window)
    blueprint = Blueprint.from_record(record.model_copy(update={"window": window}), code)
    index = index_of(settings.agent, blueprint.roster.agents, str(path))
    setup = NodeSetup(settings, base, blueprint, index)
    if settings.readings is None:
        return setup
    return NodeSetup(settings, base, blueprint, index, _read_readings(base / settings.readings, setup))


def index_of(agent: str, agents: tuple[str, ...], source: str) -> int:
    if agent not in agents:
        raise InputError(f'{source}: there is no agent "{agent}". {suggest(agent, list(agents[:20]))}')
    return agents.index(agent)


def dump_readings(readings: Observe, sensors: tuple[str, ...]) -> bytes:
    """The content of a node's readings.json."""
    columns = {
        name: column for name, column in readings if name in _Series.model_fields and column is not None
    }
    series = {
        sensors[sensor]: _Series(**{name: column[rows] for name, column in columns.items()})
        for sensor, rows in runs(readings.sensors)
    }
    return _ReadingsFile(sensors=series).model_dump_json(exclude_none=True).encode()


def _read_readings(path: Path, setup: NodeSetup) -> Observe | None:
    found, own = parse(_ReadingsFile, _read_json(path, "format"), str(path)).sensors, setup.sensors()
    windowed = setup.blueprint.window is not None
    for sensor, series in found.items():
        if sensor not in own:
            raise InputError(f'{path}: sensor "{sensor}" does not belong to agent "{setup.agent}".')
        timed = series.times is not None and series.times.shape == series.values.shape
        if series.values.ndim != 1 or (windowed and not timed):
            raise InputError(
                f'{path}: sensor "{sensor}" needs a list of values, and with a window their times.'
            )
    if not found:
        return None
    errors = [series.errors for series in found.values() if series.errors is not None]
    return Observe(
        sensors=np.repeat([own[sensor] for sensor in found], [len(each.values) for each in found.values()]),
        values=np.concatenate([series.values for series in found.values()]),
        times=np.concatenate([s.times for s in found.values() if s.times is not None]) if windowed else None,
        errors=np.concatenate(errors) if errors else None,
    )


def _read_json(path: Path, version_key: str) -> dict[str, Any]:
    try:
        content = orjson.loads(read_bytes(path))
    except orjson.JSONDecodeError as error:
        raise InputError(f"{path}: not valid JSON: {error}.") from None
    require_format(content.get(version_key) if isinstance(content, dict) else None, path)
    return content
