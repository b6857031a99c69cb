"""What the rows of all files say about sensors: ids, coordinates, covariates and errors."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from ...model.arrays import Indices, Mask, Matrix, Vector
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR
from ...model.notices import files as say
from .account import Account
from .columns import InputFile, called, column_set
from .marks import marks_of_covariate
from .names import label_key
from .positions import read_ground
from .table import Labels, groups

# As names of facts. The last is followed by the name of a column.
ERROR, LINE, REFERENCE = "data.error", "data.line", "data.reference."


class Mentions:
    """Rows that say the same are one mention, so a long log makes few.

    Each has its `file` and first `row`, a `count` of rows, its `facts`, and its `sensor`, a place in `ids` or -1. One
    whose reading is not `used` binds nothing: its sensor may have stood elsewhere then. One that `moves` is on
    a track. A fact that is text is the number of one of its `cells`.
    """

    def __init__(
        self, files: Sequence[InputFile], used: Sequence[Mask], covariates: Sequence[str], account: Account
    ) -> None:
        self.files = files
        cells: dict[str, dict[str, tuple[int, str]]] = {}
        facts = [_facts(file, covariates, account) | _labels(file, cells) for file in files]
        self.cells = {name: [text for _, text in known.values()] for name, known in cells.items()}
        ids = [file.table.columns[file.roles["sensor"]] if "sensor" in file.roles else None for file in files]
        found = [
            groups(*([] if column is None else [column.codes]), *own.values(), rows)
            for column, own, rows in zip(ids, facts, used, strict=True)
        ]
        self.of_rows, firsts = [group for group, _ in found], [first for _, first in found]
        self.file = np.repeat(np.arange(len(files)), [*map(len, firsts)])
        self.row = np.concatenate(firsts)
        self.parts = [slice(*ends) for ends in pairwise([0, *accumulate(map(len, firsts))])]  # of each file
        self.count = np.concatenate([np.bincount(group) for group in self.of_rows])
        self.used = np.concatenate([rows[first] for rows, first in zip(used, firsts, strict=True)])
        self.listed = np.array([not file.is_log for file in files])[self.file]
        self.moves = np.zeros(len(self.row), bool)
        self.facts = {name: np.full(len(self.row), np.nan) for own in facts for name in own}
        self.sensor, numbers = np.zeros(len(self.row), np.int64), {"": -1}
        listed, known = list[str](), np.zeros(0, np.int64)
        for part, column, own, first in zip(self.parts, ids, facts, firsts, strict=True):
            for name, values in own.items():
                self.facts[name][part] = values[first]
            if column is not None:
                texts = column.texts if isinstance(column, Labels) else [*map(_id, column.texts)]
                if texts != listed:  # a program's log and its list of sensors have the same
                    listed = texts
                    known = np.array([numbers.setdefault(text, len(numbers) - 1) for text in texts], np.int64)
                self.sensor[part] = known[column.codes[first]]
        self.ids = list(numbers)[1:]

    def points(self, names: Sequence[str]) -> Matrix:
        """NaN in all of a row that lacks any."""
        columns = np.array([self.facts.get(name, np.full(len(self.row), np.nan)) for name in names])
        columns[:, np.isnan(columns).any(axis=0)] = np.nan
        return np.ascontiguousarray(columns.T)

    def place(self, at: int) -> str:
        return self.files[self.file[at]].table.place(self.row[at])

    def tally(self, chosen: Mask) -> tuple[int, str]:
        return int(self.count[chosen].sum()), self.place(int(np.argmax(chosen)))

    def drop(self, chosen: Mask) -> None:
        self.sensor[chosen], self.used[chosen] = -1, False

    def first(self, names: Sequence[str], among: Mask | bool = True) -> tuple[Matrix, Mask]:
        """Each sensor's first values of these facts, or NaN; and the binding mentions that give others."""
        points, first = self.points(names), np.full((len(self.ids) + 1, len(names)), np.nan)
        known = (self.sensor >= 0) & ~np.isnan(points[:, 0]) & among
        # Backwards, as the last assignment to a place is the one that stays.
        order = np.concatenate([np.flatnonzero(known & self.used), np.flatnonzero(known & ~self.used)])[::-1]
        first[self.sensor[order]] = points.take(order, axis=0)
        gaps = np.abs(points - first.take(self.sensor, axis=0))
        if names[0] == "lon":
            gaps[np.abs(gaps[:, 0] - 360) < 1e-9, 0] = 0
        return first[:-1], known & self.used & (gaps > 0).any(axis=1)

    def clash(self, sensor: int, names: Sequence[str]) -> str:
        """The sensor's first mention, and the one that differs most from it."""
        points = self.points(names)
        own = np.flatnonzero((self.sensor == sensor) & self.used & ~np.isnan(points[:, 0]))
        first, other = own[0], own[np.argmax(np.abs(points[own] - points[own[0]]).sum(axis=1))]

        def shown(at: int) -> str:
            pairs = zip(names, points[at].tolist(), strict=True)
            return ", ".join(f"{name} = {value!r}".removesuffix(".0") for name, value in pairs)

        name, earlier = self.ids[sensor], self.place(first)
        return f'{self.place(other)}: sensor "{name}" has {shown(other)}, but {shown(first)} at {earlier}'

    def share_listed(self) -> None:
        """Before an id is split into several sensors, its rows take over what the list says of it."""
        for name in self.facts.keys() - {*PLANAR, *GEOGRAPHIC}:
            listed = np.append(self.first([name], self.listed)[0], np.nan)[self.sensor]
            self.facts[name] = np.where(np.isnan(self.facts[name]), listed, self.facts[name])

    def regroup(self, keys: Matrix) -> Indices:
        """Make a sensor of each distinct row of keys. Returns the first mention of each."""
        known = np.flatnonzero(~np.isnan(keys).any(axis=1) & (self.sensor >= 0))
        self.sensor[:] = -1
        self.sensor[known], first = groups(*keys[known].T)
        return known[first]


def _facts(file: InputFile, covariates: Sequence[str], account: Account) -> dict[str, Vector]:
    """The coordinates and covariates that each row gives."""
    facts = dict(zip(file.ground, read_ground(file, file.ground, account), strict=True))
    taken = (file.roles.get("value"), *file.time.values())
    columns = {
        name: at for name in covariates if name not in facts and (at := called(file.table, name)) not in taken
    }
    if "z" in file.roles and (z_is_coordinate(file) or file.is_numeric(file.roles["z"])):
        columns["z"] = file.roles["z"]
    if "error" in file.roles and not file.is_log:
        facts[ERROR] = read_errors(file, np.ones(len(file.table), bool), account)
    return facts | {name: file.read(at, name) for name, at in columns.items() if at is not None}


def _labels(file: InputFile, cells: dict[str, dict[str, tuple[int, str]]]) -> dict[str, Vector]:
    """The columns that tell sensors apart beside their ids. `cells` has the number and first spelling of each text."""
    columns = {
        REFERENCE + name: column_set(file.table, name, file.is_log)
        for name in file.settings.reference_columns
    }
    labels: dict[str, Vector] = {}
    for name, at in (columns | {LINE: file.roles.get("line")}).items():
        if at is not None:
            column, known = file.table.columns[at], cells.setdefault(name, {})
            numbers = [
                known.setdefault(label_key(text), (len(known), text))[0] if text else np.nan
                for text in column.texts
            ]
            labels[name] = np.array(numbers, np.float64)[column.codes]
    return labels


def read_errors(file: InputFile, used: Mask, account: Account) -> Vector:
    """The standard deviation that each row states, or NaN."""
    if (column := file.roles.get("error")) is None:
        return np.full(len(file.table), np.nan)
    error = np.where(used, file.read(column, "error", used), np.nan)
    marked = np.isin(error, marks := marks_of_covariate(error) if file.settings.skip_marks else [])
    account.count(
        say.marks_as_missing,
        file.table.tally(marked),
        "skip_marks",
        marks=marks,
        name=file.table.names[column],
    )
    error[marked] = np.nan
    if (negative := error < 0).any():
        cell = file.table.cell(int(np.argmax(negative)), column)
        raise InputError(f"{cell} is negative, but data.error is a standard deviation.")
    return error


def z_is_coordinate(file: InputFile) -> bool:
    """A column z beside columns x and y is one. The z of a geometry is more often the height of the ground."""
    beside_x_and_y = file.ground == PLANAR[:2] and not file.table.geometry
    return "z" in file.roles and (file.has_levels or bool(file.settings.z) or beside_x_and_y)


def _id(text: str) -> str:
    if not text.isascii():
        text = re.sub("[\u200b\u2060]", "", re.sub(r"\s", " ", unicodedata.normalize("NFC", text))).strip()
    if "+" in text and re.fullmatch(r"\d(?:\.\d+)?[eE]\+(?:0\d|1[0-4])", text) and float(text).is_integer():
        return str(int(float(text)))  # as numpy's savetxt writes 722
    # The apostrophe is how spreadsheets, and our own sensors.csv, mark text that looks like a formula.
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text
