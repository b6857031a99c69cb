"""The account of what was read, guessed and skipped."""

from collections.abc import Sequence

import numpy as np

from ...model.arrays import Mask
from .formats.table import Table


class Account:
    """Rows that are skipped for one reason make one warning, however many files they are in."""

    def __init__(self) -> None:
        self._notes: dict[str, None] = {}
        self._warnings: dict[str, str] = {}
        self._skipped: dict[str, tuple[int, str]] = {}

    def note(self, text: str) -> None:
        self._notes[text] = None

    def warn(self, text: str, topic: str | None = None) -> None:
        """Only the first warning on a topic is kept."""
        self._warnings.setdefault(topic or text, text)

    def skip(self, table: Table, rows: Mask, why: str) -> None:
        if rows.any():
            self.count(f"Skipped {{}} row(s) {why}", int(rows.sum()), table.place(int(np.argmax(rows))))

    def count(self, sentence: str, number: int, place: str) -> None:
        """`sentence` has {} where the number goes."""
        so_far, first = self._skipped.get(sentence, (0, place))
        self._skipped[sentence] = so_far + number, first

    def flaws(self, table: Table) -> None:
        for flaw in table.flaws:
            verb = "Kept" if flaw.kept else "Skipped"
            self.count(
                f"{verb} {{}} line(s) {flaw.what}", len(flaw.lines), f"{table.name}, line {flaw.lines[0]}"
            )

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._notes)

    @property
    def skipped(self) -> list[str]:
        return [
            f"{sentence.replace('{}', f'{number:,}', 1)} ({'first at ' if number > 1 else ''}{place})."
            for sentence, (number, place) in self._skipped.items()
        ]

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.skipped, *self._warnings.values())


def some(names: Sequence[str]) -> str:
    """The first few names, in quotes."""
    return ", ".join(f'"{name}"' for name in names[:5]) + (
        f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    )
