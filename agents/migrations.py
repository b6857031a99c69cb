"""Brings what earlier releases have stored into today's form. No other code knows of an earlier form.

Each function takes plain data, and leaves what is up to date as it is. A new optional field needs nothing here.
"""

import hashlib
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..model.transform import Transform
from ..transport.carrier import label
from ..transport.trace.format import Json
from .blueprint import Blueprint
from .events import Holdings

# Traces


def trace_header(header: Json) -> Json:
    """Format version 1 had sentences where version 2 has notices."""
    run = header.get("run")
    return header | {"run": _with_notices(run)} if isinstance(run, dict) else header


def trace_line(kind: str, fields: Json, blueprint: Blueprint) -> Json:
    """Until release 0.2.0 an estimate did not name its scale, since that was always the model's."""
    estimate = fields.get("estimate")
    if kind != "Report" or not isinstance(estimate, dict):
        return fields
    transform = blueprint.model.transform
    if transform.settings.scale == "auto":
        transform = transform.on("linear")
    return fields | {"estimate": {"transform": transform.settings} | _with_notices(estimate)}


def holdings(held: Holdings, transform: Transform) -> Holdings:
    """Until revision 2 an agent folded its readings on the scale. Their plain moments follow as for normal ones."""
    if not transform.curved:
        return held
    count = np.maximum(held.count, 1)
    unbounded = Transform(transform.settings.model_copy(update={"bounds": None}))
    average, std = unbounded.moments(held.average, np.sqrt(held.scatter / count))
    update = {"average": average, "scatter": held.count * np.square(std)}
    if held.folded_error is not None:
        update["folded_error"] = unbounded.moments(held.average, held.folded_error).std
    return held.model_copy(update=update)


def _with_notices(fields: Json) -> Json:
    sentences = fields.get("warnings")
    if "notices" in fields or not isinstance(sentences, list):
        return fields
    notices = [{"code": "recorded", "text": sentence} for sentence in sentences]
    return {key: fields[key] for key in fields if key != "warnings"} | {"notices": notices}


# A node's store

# What leads from each version of the schema to the next. Release 0.1.0 had no table of displaced readings.
STORE_UPGRADES = {
    1: """
CREATE TABLE IF NOT EXISTS readings (sensor TEXT NOT NULL, time REAL NOT NULL, value REAL NOT NULL);
CREATE TABLE IF NOT EXISTS displaced (sensor TEXT NOT NULL, time REAL NOT NULL, value REAL NOT NULL, place TEXT);
ALTER TABLE readings ADD COLUMN quantity TEXT;
ALTER TABLE readings ADD COLUMN position TEXT;
ALTER TABLE readings ADD COLUMN covariates TEXT;
ALTER TABLE displaced ADD COLUMN quantity TEXT;
ALTER TABLE displaced ADD COLUMN position TEXT;
ALTER TABLE displaced ADD COLUMN covariates TEXT;
"""
}
_DEFAULTS_UNTIL_RELEASE_2: dict[tuple[str, str], object] = {
    ("transform", "scale"): "linear",
    ("suspects", "leave_out"): False,
}


class Notes(Protocol):
    def recall(self, key: str) -> Any: ...

    def remember(self, key: str, content: object) -> None: ...

    def newest(self) -> float | None: ...


def store_notes(store: Notes, blueprint: Blueprint) -> None:
    if store.recall("subscribed") is None and store.recall("session") is None and (newest := store.newest()):
        # Release 0.1.0 noted no last contact with the broker, and its last reading is the best guess at that.
        store.remember("listened", newest)
    # Release 0.2.0 filed the other agents' sensor changes under the fingerprint that it gave the network.
    changes: dict[str, object] = store.recall("sensor changes of the others") or {}
    network = blueprint.digest.hex()
    for fingerprint in changes.keys() - {network}:
        if fingerprint[:16] == _digest_until_release_2(blueprint):
            store.remember("sensor changes of the others", {network: changes[fingerprint]})


def _digest_until_release_2(blueprint: Blueprint) -> str:
    """It left out what were defaults then. It spelled 1.5e-05 as 0.000015, and 3e-07 as 3e-7."""
    content = json.loads(blueprint.canonical())
    settings = blueprint.model.settings.model_dump()
    for (section, key), default in _DEFAULTS_UNTIL_RELEASE_2.items():
        keys = content["model"].pop(section, {})
        keys[key] = settings[section][key]  # also where that is today's default
        if keys[key] == default:
            del keys[key]
        if keys:
            content["model"][section] = keys
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"), ensure_ascii=False)

    def respell(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        return f"0.0000{found[1].replace('.', '')}" if found[2] == "5" else f"{found[1]}e-{found[2]}"

    text = re.sub(r'"(?:[^"\\]|\\.)*"|(\d(?:\.\d+)?)e-0(\d)', respell, canonical)
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


# A deployment's folder


def folders_without_ledger(out: Path, agents: Iterable[str]) -> list[Path]:
    """Release 0.1.0 kept no ledger, so its agents' own folders must say what was deployed."""
    return [out / label(agent) for agent in agents if (out / label(agent) / "network.json").exists()]


def mosquitto_config(text: str, mark: str) -> str:
    """Release 0.1.0 put no `mark` between its own lines and the user's. Its own end with the listener."""
    end = re.search(r"(?m)^listener .*\n(certfile .*\nkeyfile .*\n)?", text)
    if mark in text or end is None:
        return text
    return text[: end.end()] + mark + text[end.end() :]
