"""Settles what the readings' name, unit and values tell of `[transform]`. The agents learn the rest."""

import re
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..files.inputs.dataset import Dataset
from ..model.arrays import Vector
from ..model.errors import InputError
from ..model.geometry.space import ground_positions
from ..model.settings import TransformSettings
from ..model.transform import RADIANS_IN_A_TURN, TURN, Transform
from ..model.units import canonical
from .config import Config

_NEIGHBOURS = 3
_POINT = TURN / 16  # of the compass, as a column of N, NNE and so on is read
_COARSEST = 1 / 30  # of a turn: a little more than the 10° to which stations round a direction


def _words(parts: str, whole: str) -> re.Pattern[str]:
    """Finds the first anywhere in a name, and the second only between characters that are no letters."""
    return re.compile(rf"{parts}|(?<![a-z])(?:{whole})(?![a-z])", re.IGNORECASE)


_DIRECTION = _words("direction|richtung|bearing|azimuth|heading", r"wdir|winddir|wd|mwd|drct|dir|aspect")
_NO_DIRECTION = _words("radia(?!n)|irrad|solar|speed", "ratio")  # as in "dir_radiation"
_SOUND = _words("sound|noise|decibel|schall|lärm", r"l[acz]?eq|l[acz]?(?:den|dn|day|night)|spl|db[ac]")
_RADIO = _words("signal|atten|reflect|backscatter|floor", "snr|sinr|rssi|rsr[pq]|gain|loss")
_SHARE = _words("humid|moisture|cover|occupan|share|fraction|proportion|probabilit", "rh")
_NO_ZERO = _words("temperatur|dew.?point", "temp|tmp|tmax|tmin|tavg|ph|rssi")
_UNITS_WITH_NO_ZERO = re.compile(r"°[CF]|K|ph|db.*", re.IGNORECASE)
_SOUND_UNITS = re.compile(r"db ?\(?(?:a|c|spl)\)?", re.IGNORECASE)


def settle_scale(config: Config, data: Dataset) -> tuple[Config, Dataset]:
    """The config with what can be told beforehand, and the data with a note of it. There may be no readings yet."""
    if not len(data.value) and config.settings.data and isinstance(config.settings.data.value, str):
        data = replace(data, name=config.settings.data.value)  # which is all that names the quantity so far
    given, unit = config.settings.transform, canonical(data.unit)
    scale, bounds, note = given.scale, given.bounds, None
    if scale == "auto" and bounds is None and _are_directions(data, unit):
        with config.blamed():
            _require_degrees(data, unit, timed=config.settings.time is not None)
        scale, note = "angle", "The readings are taken as directions, so that 359° lies next to 1°."
    elif scale == "auto" and _are_sound_levels(data, unit):
        scale, note = "decibel", "The readings are taken as sound levels, so averages are of their energy."
    elif scale == "auto" and (_UNITS_WITH_NO_ZERO.fullmatch(unit) if unit else _NO_ZERO.search(data.name)):
        scale = "linear"  # a logarithm or a root would depend on where the unit happens to have its zero
    elif scale in ("auto", "log", "sqrt") and bounds is None and _are_fractions(data, unit):
        bounds, note = (0.0, 1.0), "The readings are taken as shares, so the map stays within 0 and 1."
    elif scale in ("auto", "log", "sqrt") and bounds is None and _are_shares(data, unit):
        bounds, note = (0.0, 100.0), "The readings are taken as shares, so the map stays within 0 and 100%."
    settled = TransformSettings(scale=scale, offset=given.offset, bounds=bounds)
    if note is not None:
        data = replace(
            data, notes=(*data.notes, f'{note} For plain numbers, set transform.scale = "linear".')
        )
    return replace(config, settings=config.settings.model_copy(update={"transform": settled})), data


def require_admitted(config: Config, data: Dataset) -> None:
    """Refuse an average that a given scale cannot take: of a sensor, or with `[time]` of a sensor in a step.

    The printed lines of a fit are spared, which calibrate the band: it may have learnt that scale without its faults.
    """
    transform, time = Transform(config.settings.transform), config.settings.time
    if config.settings.band.calibrate or transform.admits(data.value).all():
        return
    row = data.sensor
    if time is not None and data.time is not None:
        row = row + len(data.ids) * time.clock.number(data.time)
    row = np.unique(row, return_inverse=True)[1]
    lowest = float((np.bincount(row, data.value) / np.bincount(row)).min())
    if not transform.admits(np.array(lowest)):
        lacks, bound = (
            ("logarithm", "above") if transform.settings.scale == "log" else ("square root", "to at least")
        )
        raise InputError(
            f"an average of {lowest:g} has no {lacks}. Set transform.offset {bound} {0 - lowest:g}, "
            "or leave such readings out with data.valid_range."
        )


def _share_within(values: Vector, low: float, high: float) -> float:
    return float(np.mean((values >= low) & (values <= high))) if len(values) else 1.0


def _are_sound_levels(data: Dataset, unit: str) -> bool:
    if _SOUND_UNITS.fullmatch(unit):
        return True
    if _RADIO.search(data.name) or _share_within(data.value, 10, 160) < 0.9:
        return False
    return unit == "dB" or (not unit and bool(_SOUND.search(data.name)))


def _are_fractions(data: Dataset, unit: str) -> bool:
    named = not unit and _SHARE.search(data.name) is not None
    return named and len(data.value) > 0 and _share_within(data.value, 0, 1) == 1


def _are_shares(data: Dataset, unit: str) -> bool:
    """A growth or a saturation in percent may pass those ends. So where no readings tell yet, the name must."""
    named = bool(_SHARE.search(data.name))
    if unit == "%":
        return _share_within(data.value, 0, 100) == 1 and (named or len(data.value) > 0)
    humidity = not unit and re.search(r"(?i)humid|(?<![a-z])rh(?![a-z])", data.name) is not None
    return humidity and _share_within(data.value, 0, 100) == 1


def _are_directions(data: Dataset, unit: str) -> bool:
    if unit not in ("", "°", "rad", "radian", "radians"):
        return False
    if _DIRECTION.search(data.name) and not _NO_DIRECTION.search(data.name):
        # The rest may be codes, as for a variable wind.
        return _share_within(data.value, -TURN / 2, TURN) > 0.8
    if not len(data.value):
        return False
    if unit == "°" and not (data.value % _POINT).any():
        return True
    for start in (0, -TURN / 2):
        if _share_within(data.value, start, start + TURN) == 1:
            turns = (data.value - start) / TURN
            return _meet_at_north(turns) and (_gather_at_north(turns) or _jump_at_north(data, turns))
    return False


def _at_both_ends(turns: Vector) -> int:
    """The readings in the first or in the last eighth of the turn, whichever has fewer."""
    return int(min(np.count_nonzero(turns <= 1 / 8), np.count_nonzero(turns >= 7 / 8)))


def _meet_at_north(turns: Vector) -> bool:
    """Directions run on across north. A calm level and a plume that happens to be near 360 leave a wide gap there."""
    sides = [side for side in (turns[turns < 1 / 2], turns[turns >= 1 / 2]) if len(side)]
    return bool(1 - np.ptp(turns) <= max(_COARSEST, *(np.ptp(side) for side in sides)))


def _gather_at_north(turns: Vector) -> bool:
    """Skewed readings that happen to end near 360 thin out towards the top. Directions grow denser there."""
    middle = np.count_nonzero(np.abs(turns - 1 / 2) <= 1 / 8)
    return bool(turns.max() >= 0.95 and _at_both_ends(turns) > max(1 + middle, 0.02 * len(turns)))


def _jump_at_north(data: Dataset, turns: Vector) -> bool:
    """Whether neighbours differ by nearly a turn more often than by about half of one, as where a wind passes north."""
    if _at_both_ends(turns) < 2:
        return False
    sensors, first = np.unique(data.sensor, return_index=True)
    if len(sensors) < 2 * _NEIGHBOURS:
        return False
    positions, turns = ground_positions(data.sites[sensors]), turns[first]
    near = np.asarray(KDTree(positions).query(positions, k=_NEIGHBOURS + 1)[1])
    jumps = turns[:, None] - turns[near]
    down = jumps > 0.8
    up = jumps < -0.8
    halves = np.abs(np.abs(jumps) - 0.5) < 0.2
    # One broken sensor jumps against all its neighbours, so it takes two at either end.
    return bool(
        min(down.any(axis=1).sum(), up.any(axis=1).sum()) >= 2 and down.sum() + up.sum() > halves.sum()
    )


def _require_degrees(data: Dataset, unit: str, timed: bool) -> None:
    plain = 'If they are plain numbers, set transform.scale = "linear".'
    within = len(data.value) > 1 and _share_within(data.value, -RADIANS_IN_A_TURN, RADIANS_IN_A_TURN) == 1
    if unit.startswith("rad") or (within and not unit):
        raise InputError(
            "the readings look like directions in radians, of which 6.2 and 0.1 must not average to 3.15. Convert "
            f'them to degrees. If they are in degrees, set transform.scale = "angle". {plain}'
        )
    if timed:
        raise InputError(
            "the readings look like directions, which do not go with [time]: a direction is two fields, and the "
            f"filter follows one. Map their sine and their cosine in two runs. {plain}"
        )
