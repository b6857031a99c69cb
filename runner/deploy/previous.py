"""What an earlier `deploy` left in a folder, which the next one must carry on from."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import orjson
from pydantic import Field

from ...agents import migrations
from ...agents.node.settings import NODE_FILE, load_settings, read_bytes
from ...model.arrays import Vector
from ...model.errors import InputError
from ...model.schema import Record, parse
from ...transport.carrier import OPERATOR

AUTHORITY = "_authority"
LEDGER = "ledger.json"


class Prefix(Record):
    """The first readings of a sensor in the config's files, which were taken at a place that it has left."""

    count: int
    digest: str

    @classmethod
    def of(cls, values: Vector) -> Self:
        return cls(count=len(values), digest=hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()[:16])

    def length_in(self, values: Vector) -> int:
        """None of them, if the files have been replaced."""
        return self.count if self == self.of(values[: self.count]) else 0


def series_key(sensor: str, secondary: str | None) -> str:
    """In the ledger, of a sensor's readings of one quantity."""
    return sensor if secondary is None else f"{sensor}\n{secondary}"


class Ledger(Record):
    """What cannot be read off the config. It is kept with the authority."""

    format: Literal[1] = 1
    release: str = ""  # of fieldmesh, that wrote the folders
    # How often each label's keys were retired.
    generations: dict[str, int] = Field(default_factory=dict[str, int])
    # All that the files held, by `series_key`.
    readings: dict[str, Prefix] = Field(default_factory=dict[str, Prefix])
    moved: dict[str, Prefix] = Field(default_factory=dict[str, Prefix])


@dataclass(frozen=True, eq=False)
class Previous:
    """Empty for a first deployment."""

    network: dict[str, Any] = field(default_factory=dict[str, Any])  # the content of network.json
    ledger: Ledger = field(default_factory=Ledger)

    @classmethod
    def read(cls, out: Path) -> Self:
        kept = out / AUTHORITY
        if (kept / LEDGER).exists():
            ledger = parse(Ledger, _json(kept / LEDGER), str(kept / LEDGER))
            return cls(_json(kept / "network.json"), ledger)
        operator = out / OPERATOR / NODE_FILE
        listed = load_settings(operator).tcp.addresses if operator.exists() else ()
        folders = migrations.folders_without_ledger(out, listed)
        if not folders:
            return cls()
        files = (_json(folder / "readings.json") for folder in folders if (folder / "readings.json").exists())
        series = (pair for content in files for pair in content["sensors"].items())
        readings = {sensor: Prefix.of(np.array(own["values"], float)) for sensor, own in series}
        return cls(_json(folders[0] / "network.json"), Ledger(readings=readings))

    @property
    def agents(self) -> list[str]:
        return self.network.get("agents", [])

    def owners(self) -> dict[str, str]:
        """By sensor."""
        pairs = zip(self.network.get("sensors", ()), self.network.get("owner", ()), strict=True)
        return {sensor: self.agents[owner] for sensor, owner in pairs}

    def positions(self) -> dict[str, list[float]]:
        return dict(zip(self.network.get("sensors", ()), self.network.get("coordinates", ()), strict=True))


def _json(path: Path) -> dict[str, Any]:
    try:
        if isinstance(content := orjson.loads(read_bytes(path)), dict):
            return content
    except orjson.JSONDecodeError:
        pass
    raise InputError(f"{path} is damaged, and says what was deployed before. Restore it from a backup.")
