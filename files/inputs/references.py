"""Which sensors `data.reference` trusts, and the classes of the others."""

from collections.abc import Sequence

import numpy as np

from ...model.arrays import Indices, Mask, runs
from ...model.errors import InputError
from ...model.notices.files import some
from .columns import nearest
from .mentions import REFERENCE, Mentions
from .names import id_key, label_key
from .settings import DataSettings

MOST_CLASSES = 8


def sensors_called(names: Sequence[str], ids: Sequence[str], key: str) -> dict[str, list[str]]:
    """The ids that each name means: its own; else the one that it is but for spelling; else its levels or lines."""
    known, found = set(ids), dict[str, list[str]]()
    for name in names:
        if name in known:
            found[name] = [name]
        elif len(alike := [one for one in ids if id_key(one) == id_key(name)]) == 1:
            found[name] = alike
        elif parts := [one for one in ids if one.startswith((f"{name}@", f"{name}/"))]:
            found[name] = parts
        else:
            raise InputError(
                f'{key}: there is no sensor "{name}". {nearest(name, ids[:5000])}The ids are {some(ids)}.'
            )
    return found


def sort_sensors(
    mentions: Mentions, kept: Mask, settings: DataSettings
) -> tuple[tuple[str, ...], dict[str, tuple[str, ...]]]:
    """Of the sensors that are `kept`: the ids of the references, and those of each class of the others."""
    given, ids = settings.reference, np.array(mentions.ids, object)
    if not given:
        return (), {}
    if isinstance(given, tuple):
        named = sensors_called(given, ids[kept].tolist(), "data.reference")
        return tuple(dict.fromkeys(one for own in named.values() for one in own)), {}
    cell = {name: _cell_of_sensors(mentions, name, wanted) for name, wanted in given.items()}
    trusted = kept.copy()
    for name, wanted in given.items():
        trusted &= _matches(mentions, name, wanted)[cell[name]]
    if not trusted.any():
        has = "; ".join(f'"{name}" has {some(sorted(mentions.cells[REFERENCE + name]))}' for name in given)
        raise InputError(f"no sensor matches data.reference. Column {has}.")
    name, *more = given
    others = np.flatnonzero(kept & ~trusted & (cell[name] >= 0))
    classes = {
        mentions.cells[REFERENCE + name][code]: tuple(ids[others[own]])
        for code, own in runs(cell[name][others])
    }
    taken = {"references", "others", "known", *settings.secondary}  # by the model's own classes
    classes = {f"{name} {cell}" if cell in taken else cell: members for cell, members in classes.items()}
    # A cell for each sensor is a second id.
    are_classes = not more and len(classes) <= min(MOST_CLASSES, max(len(others) - 1, 2))
    return tuple(ids[trusted]), classes if are_classes else {}


def _matches(mentions: Mentions, name: str, wanted: Sequence[str]) -> Mask:
    """For each of a column's cells, and at -1 for an empty one. No wanted cells are all that are not empty."""
    cells, keys = mentions.cells[REFERENCE + name], set(map(label_key, wanted))
    return np.array([*(label_key(cell) in keys or not wanted for cell in cells), "" in wanted])


def _cell_of_sensors(mentions: Mentions, name: str, wanted: Sequence[str]) -> Indices:
    """The number of each sensor's first cell in a column, or -1."""
    fact, matches = REFERENCE + name, _matches(mentions, name, wanted)
    first, differ = mentions.first([fact])
    cell = np.nan_to_num(first[:, 0], nan=-1).astype(np.int64)
    differ[differ] = (
        matches[mentions.facts[fact][differ].astype(np.int64)] != matches[cell[mentions.sensor[differ]]]
    )
    if differ.any():
        at = int(np.argmax(differ))
        sensor, cells = mentions.sensor[at], mentions.cells[fact]
        raise InputError(
            f'{mentions.place(at)}: sensor "{mentions.ids[sensor]}" has {name} = '
            f'"{cells[int(mentions.facts[fact][at])]}", and elsewhere "{cells[cell[sensor]]}". By data.reference, a '
            "sensor is a reference in all of its rows or in none. Give each instrument an id of its own."
        )
    return cell
