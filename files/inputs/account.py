"""The account of what was read, guessed and skipped."""

from collections import Counter

import numpy as np

from ...model.arrays import Mask
from .formats.table import Table


class Account:
    """Rows that are skipped for one reason make one warning, however many files they are in."""

    def __init__(self) -> None:
        self.cleaned = Counter[str]()  # how often each rule for dirt applied, by the key that turns it off
        self._notes: dict[str, None] = {}
        self._warnings: dict[str, str] = {}
        self._counted: dict[str, tuple[int, str, str]] = {}

    def note(self, text: str) -> None:
        self._notes[text] = None

    def warn(self, text: str, topic: str | None = None) -> None:
        """Only the first warning on a topic is kept."""
        self._warnings.setdefault(topic or text, text)

    def has_warned(self, topic: str) -> bool:
        return topic in self._warnings

    def skip(self, table: Table, rows: Mask, why: str, advice: str = "", rule: str = "") -> None:
        self.tell(table, rows, f"Skipped {{}} row(s) {why}", advice, rule)

    def tell(self, table: Table, rows: Mask, sentence: str, advice: str = "", rule: str = "") -> None:
        """Count what was done to these rows, if there are any."""
        if number := int(np.count_nonzero(rows)):
            self.count(sentence, number, table.place(int(np.argmax(rows))), advice, rule)

    def count(self, sentence: str, number: int, place: str, advice: str = "", rule: str = "") -> None:
        """`sentence` has {} where the number goes."""
        so_far, first, advice = self._counted.get(sentence, (0, place, advice))
        self._counted[sentence] = so_far + number, first, advice
        if rule:
            self.cleaned[rule] += number

    def flaws(self, table: Table) -> None:
        for flaw in table.flaws:
            verb = "Kept" if flaw.kept else "Skipped"
            self.count(
                f"{verb} {{}} line(s) {flaw.what}", len(flaw.lines), f"{table.name}, line {flaw.lines[0]}"
            )
        if table.unit_rows:
            self.cleaned["units_row"] += table.unit_rows

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._notes)

    @property
    def skipped(self) -> list[str]:
        return [
            f"{sentence.replace('{}', f'{number:,}', 1)} ({'first at ' if number > 1 else ''}{place}). {advice}".strip()
            for sentence, (number, place, advice) in self._counted.items()
        ]

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.skipped, *self._warnings.values())
