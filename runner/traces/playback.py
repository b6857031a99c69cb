"""Takes from a trace what its page plays, thinned evenly to fit. views/documents.py makes the page."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from ...files.outputs.atomic import replacing
from ...model.errors import InputError
from ...transport.trace import format
from ...transport.trace.format import Json
from ...transport.trace.reader import Line, Trace
from ...views.documents import playback_document
from .overview import Selection, types_of

# The bytes that each kind may take of the page.
_ROOM = {
    "messages": 2_000_000,
    "iterates": 1_000_000,
    "states": 400_000,
    "repeats": 200_000,
    "links": 300_000,
}
_TEXT = 400  # characters of a message
_NUMBERS = 4  # of γ, of z and of each list in a message
_ARRIVAL_BYTES = 10


class _Sample:
    """Keeps the items whose numbers divide by `stride`, which doubles whenever they outgrow their room."""

    def __init__(self, room: int) -> None:
        self.stride, self.seen = 1, 0
        self._room, self._size = room, 0
        self._kept: list[tuple[int, int, Any]] = []

    @property
    def items(self) -> list[Any]:
        return [item for _, _, item in self._kept]

    def wants(self, number: int | None = None) -> bool:
        """Counts an item, whose number is by default its place. If so, `keep` it."""
        self._number = self.seen if number is None else number
        self.seen += 1
        return self._number % self.stride == 0

    def keep(self, item: Any, more_bytes: int = 0) -> None:
        size = len(orjson.dumps(item)) + 1 + more_bytes
        self._kept.append((self._number, size, item))
        self._size += size
        while self._size > self._room and any(number for number, _, _ in self._kept):
            self.stride *= 2
            self._kept = [each for each in self._kept if each[0] % self.stride == 0]
            self._size = sum(size for _, size, _ in self._kept)


def write_playback(traces: Sequence[Trace], selection: Selection, path: Path) -> Path:
    """Writes the page of the chosen lines to `path`, and returns that."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--html {path}: the page is an HTML file, so its name must end in .html.")
    try:
        content = _Playback(traces, selection).content()
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"{traces[0].path}: the trace is damaged: {type(error).__name__}: {error}."
        ) from None
    with replacing(path) as draft:
        draft.write_bytes(playback_document(traces[0].path.name, content))
    return path


class _Playback:
    """Times are in microseconds from the start of the trace, and agents are places in the roster."""

    def __init__(self, traces: Sequence[Trace], selection: Selection) -> None:
        self._traces, self._start = traces, min(trace.start for trace in traces)
        self._roster: Json = traces[0].header()["blueprint"]
        self._numbers = {agent: number for number, agent in enumerate(self._roster["agents"])}
        self._samples = {name: _Sample(room) for name, room in _ROOM.items()}
        self._last_iterates: dict[int, list[Any]] = {}
        self._iterated: Counter[int] = Counter()
        self._states: dict[int, str] = {}
        self._lives: list[list[Any]] = []  # starts and crashes, which are few and never thinned
        self._first, self._last = np.inf, 0
        for line in dataclasses.replace(selection, types=frozenset[str]()).lines(traces):
            if line.type != "Send" or selection.admits(line):
                self._take(line, line.time - self._start, self._numbers[line.agent])
        if not self._states and not self._samples["messages"].seen:
            raise InputError("--html: the chosen lines hold nothing to play.")

    def content(self) -> Json:
        samples = self._samples
        for link in np.reshape(self._roster["links"], (-1, 2)).astype(int).tolist():
            if samples["links"].wants():
                samples["links"].keep(link)
        iterates = samples["iterates"].items
        kept = set(map(id, iterates))
        iterates += [last for last in self._last_iterates.values() if id(last) not in kept]
        lists = {
            "messages": self._with_arrivals(samples["messages"].items),
            "iterates": iterates,
            "states": self._lives + samples["states"].items,
            "repeats": samples["repeats"].items,
        }
        return {
            "agents": [str(agent)[:40] for agent in self._numbers],
            "places": self._places(),
            "links": samples["links"].items,
            "span": [self._first, self._last],
            **{name: sorted(items, key=lambda item: item[0]) for name, items in lists.items()},
            "thinned": {name: [each.stride, each.seen] for name, each in samples.items() if each.stride > 1},
            "cuts": sum(trace.cut is not None for trace in self._traces),
        }

    def _take(self, line: Line, time: int, agent: int) -> None:
        self._first = min(self._first, time)
        self._last = max(self._last, time)
        fields = line.fields
        if line.type == "Send" and self._samples["messages"].wants():
            to = [self._numbers[peer] for peer in fields["to"]]
            name, text = _described(line)
            item = [time, agent, to, fields["check"], name, fields["phase"], fields["bytes"], text]
            self._samples["messages"].keep(item, _ARRIVAL_BYTES * len(to))
        elif line.type == "Retransmission" and self._samples["repeats"].wants():
            self._samples["repeats"].keep([time, agent, self._numbers[fields["to"]]])
        elif line.type == "Iterate":
            self._iterate(time, agent, fields["round"], fields["gamma"], fields)
        elif line.type == "Report":
            self._iterate(time, agent, fields["rounds"], fields["estimate"]["hyperparameters"], fields)
        elif line.type in ("Crash", format.START):
            self._states[agent] = state = "crashed" if line.type == "Crash" else "start"
            self._lives.append([time, agent, state])
        elif line.type in ("Progress", "Epoch", "Failure"):
            state = {"Epoch": "start", "Failure": "failed"}.get(line.type) or str(fields["phase"])[:40]
            if self._states.get(agent) != state and self._samples["states"].wants():
                self._samples["states"].keep([time, agent, state])
            self._states[agent] = state

    def _iterate(self, time: int, agent: int, number: int, gamma: Json, fields: Json) -> None:
        """Whole rounds are kept or left out, so that the agents can be compared."""
        ids = self._roster["sensors"]
        named = [f"{name:.30} = {value:.8g}" for name, value in list(gamma.items())[:_NUMBERS]]
        pairs = list(zip(fields["sensors"], fields.get("z") or (), strict=False))
        z = [
            f"{ids[sensor] if sensor < len(ids) else sensor!s:.30}: {value:.6g}"
            for sensor, value in pairs[:_NUMBERS]
        ]
        item = [time, agent, number, _listed(named, len(gamma)), _listed(z, len(pairs))]
        if self._samples["iterates"].wants(self._iterated[agent]):
            self._samples["iterates"].keep(item)
        self._iterated[agent] += 1
        self._last_iterates[agent] = item

    def _with_arrivals(self, messages: list[list[Any]]) -> list[list[Any]]:
        """In place of its check, each gets the delay at each receiver: −1 if it never came, and −2 if not recorded."""
        recorded: set[int] = set()
        waiting: dict[tuple[str, int, int], list[tuple[list[Any], int]]] = {}
        for message in messages:
            for place, peer in enumerate(message[2]):
                waiting.setdefault((message[3], message[1], peer), []).append((message, place))
            message[3] = [-1] * len(message[2])
        for line in (line for trace in self._traces for line in trace.lines(b'"Delivery"') if line.agent):
            recorded.add(agent := self._numbers[line.agent])
            if line.type == "Delivery":
                key = line.fields["check"], self._numbers[line.fields["from"]], agent
                if sent := waiting.get(key):
                    message, place = sent.pop(0)
                    message[3][place] = max(line.time - self._start - message[0], 0)
        for (_, _, peer), sent in waiting.items():
            for message, place in sent:
                message[3][place] = -1 if peer in recorded else -2
        return messages

    def _places(self) -> list[list[float]]:
        """Each agent amid its sensors, in a unit square. Those of a line stand on an arc, so that links show."""
        owner = np.array(self._roster["owner"])
        coordinates = np.array(self._roster["coordinates"], dtype=np.float64)
        count = np.maximum(np.bincount(owner, minlength=len(self._numbers)), 1)
        places = np.column_stack([np.bincount(owner, axis, len(count)) / count for axis in coordinates.T[:2]])
        if self._roster["axes"][0] == "lon":
            places[:, 0] *= np.cos(np.radians(places[:, 1].mean()))
        if places.shape[1] == 1 or not np.ptp(places[:, 1]):
            angle = np.pi * (1.25 - 1.5 * np.argsort(np.argsort(places[:, 0])) / max(len(places) - 1, 1))
            places = np.column_stack([np.cos(angle), np.sin(angle)])
        middle = (places.min(axis=0) + places.max(axis=0)) / 2
        return np.round(0.5 + (places - middle) / (np.ptp(places, axis=0).max() or 1), 4).tolist()


def _described(line: Line) -> tuple[str, str]:
    """A message's name, and the start of its content. That of an algorithm goes by the name of its own class."""
    message = line.fields["message"]
    name = " of ".join(types_of(line)[1:])
    message = message.get("message", message)
    if message.get("kind") == "Letter":
        name = name.replace("Letter", message["name"])
        message = message["fields"] | message["arrays"]
    shown = [f"{key} = {_brief(value)}" for key, value in message.items() if key not in ("kind", "epoch")]
    return name[:80], "\n".join(shown)[:_TEXT]


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return f"[{_listed([_brief(item) for item in value[:_NUMBERS]], len(value))}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _listed(first: list[str], count: int) -> str:
    return ", ".join(first) + (f", and {count - len(first):,} more" if count > len(first) else "")
