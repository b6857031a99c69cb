"""What a command shows on standard error while it works."""

import gc
import logging
import sys
import time
from collections.abc import Generator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rich.progress import Progress

_QUIET_SECONDS = 1.5  # a short run shows no progress
_LINE_SECONDS = 5.0  # between lines, where standard error is no terminal


@contextmanager
def batch_process(verbose: bool = False) -> Generator[None, None, None]:
    """Set the process up for one long computation. Put the heavy imports inside."""
    if verbose:
        logging.basicConfig(format="%(levelname)s %(message)s")
        logging.getLogger("fieldmesh").setLevel(logging.INFO)
    # Modules and agents are many and long-lived: by default, looking for cycles among them takes much of a run.
    gc.disable()
    yield
    gc.freeze()
    gc.set_threshold(1_000_000, 20, 20)
    gc.enable()


class ProgressDisplay:
    """A bar on a terminal, and a line now and then elsewhere."""

    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty()
        self._due = time.monotonic() + (_QUIET_SECONDS if self._terminal else _LINE_SECONDS)
        self._bar: Progress | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def __call__(self, phase: str, done: int, total: int | None) -> None:
        if (now := time.monotonic()) < self._due:
            return
        self._due = now + (0.1 if self._terminal else _LINE_SECONDS)
        text = f"{phase}: round {done:,}" if total is None else f"{phase}: {done:,} of {total:,}"
        if self._terminal:
            bar = self._bar or self._open_bar()
            bar.update(bar.task_ids[0], description=text, completed=done if total else 0, total=total)
        else:
            print(text, file=sys.stderr, flush=True)

    def _open_bar(self) -> "Progress":
        from rich import console, progress

        columns = progress.BarColumn(), progress.TimeElapsedColumn(), "{task.description}"
        self._bar = progress.Progress(*columns, console=console.Console(stderr=True), transient=True)
        self._bar.add_task("", total=None)
        self._bar.start()
        return self._bar
