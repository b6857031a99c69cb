"""What the page shows: a scene as JSON, thinned to fit.

static/types.d.ts gives its shape, and static/unpack.js undoes `pack`.
"""

import base64
import json
import zlib
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model import limits
from ..model.arrays import Indices, Matrix
from ..model.posterior.areas import level_of
from ..model.posterior.placement import Advice, advice_table
from ..model.transform import Transform
from . import words
from .backdrop import Backdrop, Plan
from .frames import Frames, Room, make_frames, some_steps, thinned
from .overlays import Lines
from .scene import Marks, Scene, SensorState, TimeSeries
from .shading import Shading, from_scale, to_scale

# What is tried first. Each is halved until the page fits.
_VALUES = 400_000
_SENSORS = 150_000
_SENSORS_OVER_TIME = 2_000
_SERIES_VALUES = 160_000
_LINKS = 30_000
_DOTS = 60_000
_CORNERS = 100_000  # of the areas' outlines, and of the tracks
_AREAS, _AREA_VALUES = 10_000, 60_000
_PROFILE_POINTS = 4_000
_LEVELS = 50
_SPANS = 20_000
_ADVICE = 200  # steps of each action
_EVENTS, _IN_AN_EVENT = 5, 100
_FEWEST_SERIES_STEPS = 200
_CODE_BYTES = 150_000  # kept free for the scripts and the style
_LONGEST_NAME = 200
_LONGEST_TEXT = 2_000


def page_content(scene: Scene, backdrop: Backdrop) -> str:
    for halvings in range(8):
        content = _content(scene, backdrop, 0.5**halvings)
        # Escaped, no text of a user's can end the element that holds it.
        text = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")
        if len(text) - len(content["background"]["plan"] or "") <= limits.PAGE_BYTES - _CODE_BYTES:
            return text
    raise AssertionError("a scene thinned so far has a few kilobytes")


def _content(scene: Scene, backdrop: Backdrop, share: float) -> dict[str, Any]:
    timed, axes = scene.field.time is not None, scene.field.points.axes
    shown = _some_sensors(scene, int(share * (_SENSORS_OVER_TIME if timed else _SENSORS)))
    dots = _PROFILE_POINTS if len(axes) == 1 else int(share * _DOTS)
    values = int(share * _VALUES)
    frames = make_frames(scene, Room(values, values, _LEVELS, dots, beside=len(shown) if timed else 0))
    notes = list(frames.notes)
    if len(shown) < len(scene.marks.ids):
        notes.append(
            f"It shows {len(shown):,} of the {len(scene.marks.ids):,} sensors, the troubled ones first."
        )
    if len(scene.marks.spans) > _SPANS:
        notes.append(
            f"It lists only some of the {len(scene.marks.spans):,} spans in which sensors were suspect."
        )
    mean, std = frames.take(scene.field.mean), frames.take(scene.field.std)
    shading = Shading.of(scene, mean, std, frames.take(scene.field.level_std))
    transform = scene.model.transform
    low, high = transform.bounds or (None, None)
    thresholds = backdrop.threshold, scene.threshold, _round_threshold(shading)
    if any(len(each.sensors) > _ADVICE for each in scene.advice):
        notes.append(f"It shows the first {_ADVICE} sensors to add, and to spare.")
    return {
        "name": _short(scene.name),
        "live": scene.live,
        "past": scene.past,
        "unit": _short(scene.unit),
        "stdUnit": _short(scene.std_unit),
        "subtitle": "; ".join([words.subtitle(scene), *words.caveats(scene)]),
        "axes": axes,
        "scale": {"kind": transform.scale, "offset": transform.offset, "low": low, "high": high},
        "shading": {"low": shading.low, "high": shading.high, "stdHigh": shading.std_high}
        | {"fade": shading.fade, "ramps": shading.ramps},
        "threshold": next(each for each in thresholds if each is not None),
        "grid": frames.grid
        and {axis: cells._asdict() for axis, cells in zip("xy", frames.grid, strict=True)},
        "dots": None if frames.grid else _places(frames, frames.dots),
        "levels": frames.levels,
        "heights": frames.heights.tolist(),
        "times": frames.times.tolist(),
        "ahead": scene.ahead,
        "midnight": words.midnight_offset(scene, frames.times[0]) if len(frames.times) else None,
        "field": _field(scene, frames, mean, std),
        "sensors": _sensors(scene, frames, shown),
        "links": _links(scene, frames, int(share * _LINKS), notes),
        "areas": _areas(scene, frames, share, notes),
        "tracks": _tracks(scene, frames, shown, int(share * _CORNERS), notes),
        "advice": advice_content(scene.advice, _ADVICE) if scene.advice else None,
        "series": scene.series and _series(scene.series, shown, int(share * _SERIES_VALUES), notes),
        "background": _background(scene, backdrop, frames),
        "warnings": _cut(scene.made.warnings),
        "notes": [*notes, "The run's other files hold everything."] if notes and not scene.live else notes,
        "facts": [(term, _short(text, _LONGEST_TEXT)) for term, text in words.facts(scene)],
    }


def _short(text: str, most: int = _LONGEST_NAME) -> str:
    return text if len(text) <= most else text[:most] + "…"


def _cut(texts: Sequence[str], most: int = 50) -> list[str]:
    kept = [_short(text, _LONGEST_TEXT) for text in texts[:most]]
    if len(texts) > most:
        kept.append(f"And {len(texts) - most:,} more, in summary.json.")
    return kept


def _round_threshold(shading: Shading) -> float:
    """A round number in the upper part of the colour scale."""
    ends = to_scale(shading.transform, np.array([shading.low, shading.high]))
    near, upper = from_scale(shading.transform, ends[0] + np.ptp(ends) * np.array([0.6, 0.9])).tolist()
    return round(near, -int(np.floor(np.log10(upper - near)))) if upper > near else near


def _some_sensors(scene: Scene, most: int) -> Indices:
    """References come first too, with the troubled ones."""
    ordinary = (scene.marks.state == SensorState.USED) & ~scene.references
    troubled, others = np.flatnonzero(~ordinary), np.flatnonzero(ordinary)
    troubled = troubled[thinned(len(troubled), max(most // 2, most - len(others)))]
    room = most - len(troubled)
    return np.sort(np.concatenate([troubled, others[thinned(len(others), max(room, 1))]]))


def _places(frames: Frames, places: Matrix) -> dict[str, Any]:
    x, y, z = (*places.T, None, None)[:3]
    return {
        "x": pack(places[:, 0]),
        "y": pack(np.zeros_like(x) if y is None else y),
        "z": None if z is None else pack(z),
        "level": None if z is None else pack(frames.level_of(places)),
    }


def _field(scene: Scene, frames: Frames, mean: Matrix, std: Matrix) -> dict[str, Any]:
    found = {"size": mean.shape[1], "mean": pack(mean), "std": pack(std, 3), "level": None, "levelStd": None}
    if not Transform(scene.model.transform).straight:
        found["level"] = pack(frames.take(scene.field.level))
        found["levelStd"] = pack(frames.take(scene.field.level_std))
    return found


def _sensors(scene: Scene, frames: Frames, shown: Indices) -> dict[str, Any]:
    marks, states = scene.marks, scene.states_at(frames.times, shown)
    expected = np.where(states == SensorState.USED, np.nan, scene.expected_at(frames.times, shown))
    return _places(frames, frames.sensors[shown]) | {
        "ids": pack_texts([_short(marks.ids[row]) for row in shown.tolist()]),
        "worst": pack(marks.state[shown], 2),
        "reference": pack(scene.references[shown], 2),
        "count": pack(marks.count[shown]),
        "state": pack(states, 2),
        "reading": pack(scene.readings_at(frames.times, shown)),
        "expected": pack(expected),
        "troubles": _troubles(marks, shown),
        "events": _events(scene, shown),
        "gateways": pack_texts([_short(scene.roster.agents[agent]) for agent in scene.roster.owner[shown]])
        if scene.live and scene.roster
        else None,
    }


def _troubles(marks: Marks, shown: Indices) -> list[dict[str, Any]]:
    """What is known of some sensors beyond their state."""
    spans: dict[str, list[tuple[float, float]]] = {}
    for sensor, start, end in marks.spans[thinned(len(marks.spans), _SPANS)]:
        spans.setdefault(marks.ids[sensor], []).append((start, end))
    return [
        {"row": row, "spans": spans.get(id, []), "cause": marks.causes.get(id), "heard": marks.heard.get(id)}
        for row, id in enumerate(marks.ids[sensor] for sensor in shown.tolist())
        if id in spans or id in marks.causes or id in marks.heard
    ]


def _events(scene: Scene, shown: Indices) -> list[dict[str, Any]]:
    rows = {scene.marks.ids[sensor]: row for row, sensor in enumerate(shown.tolist())}
    return [
        {
            "rows": [rows[id] for id in event.sensors if id in rows][:_IN_AN_EVENT],
            "start": event.start and datetime.fromisoformat(event.start).timestamp(),
        }
        for event in scene.made.events[:_EVENTS]
    ]


def _links(scene: Scene, frames: Frames, most: int, notes: list[str]) -> dict[str, Any] | None:
    roster = scene.roster
    if roster is None or not len(roster.links) or frames.sensors.shape[1] == 1:
        return None
    links = roster.links[thinned(len(roster.links), most)]
    if len(links) < len(roster.links):
        notes.append(f"It shows {len(links):,} of the {len(roster.links):,} links.")
    size = len(roster.agents)
    owned = np.bincount(roster.owner, minlength=size)
    x, y = (
        np.bincount(roster.owner, axis, size) / np.where(owned, owned, np.nan)
        for axis in frames.sensors.T[:2]
    )
    lost = np.isin(roster.agents, scene.made.lost_agents)
    return {"x": pack(x), "y": pack(y), "lost": pack(lost, 2), "ends": pack(links)}


def _areas(scene: Scene, frames: Frames, share: float, notes: list[str]) -> dict[str, Any] | None:
    if (areas := scene.areas) is None:
        return None
    table, count, times = areas.table, len(areas.middles), areas.times()
    # Each step of the map has the row of its own time, or of its period.
    rows, row = np.unique((np.searchsorted(times, frames.times, "right") - 1).clip(0), return_inverse=True)
    rows = rows if len(rows) else np.zeros(1, np.int64)
    shown = np.arange(count)[thinned(count, max(int(share * min(_AREAS, _AREA_VALUES // len(rows))), 1))]
    if len(shown) < count:
        notes.append(f"It shows {len(shown):,} of the {count:,} areas.")
    whole = areas.outlines.where(np.isin(areas.outlines.owner, shown))
    outlines = whole.thinned(int(share * _CORNERS), closed=True)
    if len(outlines) < len(whole):
        notes.append(f"The areas' outlines have {len(outlines):,} of their {len(whole):,} corners.")
    cells = rows[:, None] * count + shown
    level, level_std = level_of(scene.model.transform, table.mean[cells], table.std[cells])
    first, middles = np.searchsorted(whole.owner, shown), frames.beside(areas.middles[shown])
    east, west = (end.reduceat(whole.corners[:, 0], first) for end in (np.maximum, np.minimum))
    return {
        "names": pack_texts([_short(table.names[area]) for area in shown.tolist()]),
        "x": pack(middles[:, 0]),
        "y": pack(middles[:, 1]),
        "width": pack(east - west, 2),
        "outlines": _lines(outlines, frames, shown),
        "row": row.tolist(),
        "periods": times[rows].tolist() if areas.of_periods else None,
        "values": {name: pack(getattr(table, name)[cells]) for name in ("mean", "std", "lower", "upper")}
        | {"level": pack(level), "levelStd": pack(level_std)},
    }


def _tracks(
    scene: Scene, frames: Frames, shown: Indices, most: int, notes: list[str]
) -> dict[str, Any] | None:
    if scene.tracks is None:
        return None
    lines = scene.tracks.where(np.isin(scene.tracks.owner, shown)).thinned(most, closed=False)
    if len(lines) < len(scene.tracks):
        notes.append(f"The tracks have {len(lines):,} of their {len(scene.tracks):,} positions.")
    moving = np.flatnonzero(scene.moving[shown])
    places = frames.beside(scene.places_at(frames.times, shown[moving]))
    step = np.where(np.isin(lines.step, frames.times), np.searchsorted(frames.times, lines.step), -1)
    return {
        "lines": _lines(lines, frames, shown),
        "step": pack(step),
        "moving": pack(moving),
        "x": pack(places[..., 0]),
        "y": pack(places[..., 1]),
    }


def _lines(lines: Lines, frames: Frames, owners: Indices) -> dict[str, Any]:
    x, y = frames.beside(lines.corners).T
    return {
        "x": pack(x),
        "y": pack(y),
        "line": pack(lines.line),
        "owner": pack(np.searchsorted(owners, lines.owner)),
    }


def advice_content(advice: Sequence[Advice], most: int) -> dict[str, Any]:
    """The present variance, and the rows of placement.csv up to a rank. A node's /api/placement gives the same."""
    columns = {name: np.asarray(column).tolist() for name, column in advice_table(advice).items()}
    steps = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return {
        "variance": float(advice[0].variance[0]),
        "steps": [step for step in steps if step["rank"] <= most],
    }


def _series(series: TimeSeries, shown: Indices, most: int, notes: list[str]) -> dict[str, Any]:
    rows = np.flatnonzero(np.isin(series.sensors, shown))
    rows = rows[thinned(len(rows), max(most // min(len(series.time), _FEWEST_SERIES_STEPS), 1))]
    steps = some_steps(series.time, most // max(len(rows), 1), series.ahead)
    if len(rows) < len(series.sensors):
        notes.append(f"It has the series of {len(rows):,} of the {len(series.sensors):,} sensors.")
    if len(steps) < len(series.time):
        notes.append(f"A sensor's series shows {len(steps):,} of the {len(series.time):,} steps.")
    tables = {
        name: getattr(series, name)[np.ix_(rows, steps)] for name in ("reading", "mean", "lower", "upper")
    }
    return {
        "times": series.time[steps].tolist(),
        "sensors": pack(np.searchsorted(shown, series.sensors[rows])),
        "meaning": series.meaning,
        **{name: pack(table, 3) for name, table in tables.items()},
    }


def _background(scene: Scene, backdrop: Backdrop, frames: Frames) -> dict[str, Any]:
    return {
        "plan": backdrop.plan and _plan_address(backdrop.plan, scene.live),
        "corners": frames.beside(np.array(backdrop.corners).reshape(-1, 2)).tolist(),
        "tiles": backdrop.tiles,
        "credit": backdrop.credit,
    }


def _plan_address(plan: Plan, live: bool) -> str:
    """A node's page fetches the plan once. Its address changes with the image, so a browser may keep it."""
    if live:
        return f"api/plan?{zlib.crc32(plan.image):08x}"
    return f"data:{plan.kind};base64,{base64.b64encode(plan.image).decode()}"


def pack(values: NDArray[Any], width: int = 4) -> dict[str, Any]:
    """Numbers as centre + spread × a 32-bit float, which keeps the digits of values near 1e9 or 1e-60.

    Only the `width` leading bytes of each are kept. All first bytes come first, and so on: these deflate well.
    """
    flat = values.ravel()
    centre, spread = _frame(flat) if flat.dtype.kind == "f" else (0.0, 1.0)
    with np.errstate(over="ignore"):
        words = ((flat - centre) / spread).astype(np.float32).view(np.uint32)
    words = words + np.uint32((1 << 8 * (4 - width)) >> 1)  # so that cutting rounds
    planes = words.astype(">u4").view(np.uint8).reshape(-1, 4).T[:width]
    return {"planes": _deflated(planes.tobytes()), "width": width, "centre": centre, "spread": spread}


def pack_texts(texts: Sequence[str]) -> dict[str, str]:
    return {"texts": _deflated(json.dumps(texts, separators=(",", ":")).encode())}


def _frame(values: NDArray[Any]) -> tuple[float, float]:
    """The centre is the number nearest zero in the values' range, so that small ones keep their own digits."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    return min(max(0.0, low), high), 2.0 ** int(np.frexp(high - low)[1])


def _deflated(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 1)).decode()
