"""What a command shows and asks on standard error while it works."""

import gc
import logging
import re
import shlex
import sys
import textwrap
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self, TypeVar

from ...model.machine import keep_freed_memory

if TYPE_CHECKING:
    from rich.progress import Progress

    from ...files.inputs.account import Question

T = TypeVar("T")

_SHOWN = 40  # answers to one question
_QUIET_SECONDS = 1.5  # a short run shows no progress
_LINE_SECONDS = 5.0  # between lines, where standard error is no terminal


@contextmanager
def batch_process(verbose: bool = False) -> Generator[None, None, None]:
    """Set the process up for one long computation. Put the heavy imports inside."""
    if verbose:
        logging.basicConfig(format="%(levelname)s %(message)s")
        logging.getLogger("fieldmesh").setLevel(logging.INFO)
    keep_freed_memory()
    # Modules and agents are many and long-lived: by default, looking for cycles among them takes much of a run.
    gc.disable()
    yield
    gc.freeze()
    gc.set_threshold(1_000_000, 20, 20)
    gc.enable()


def wrapped(text: str, width: int = 110) -> str:
    """The text in lines, none of which ends inside a flag."""
    bound = re.sub(r"""--set (?:'[^']*'|"[^"]*"|[^\s'"])+""", lambda found: found[0].replace(" ", "\0"), text)
    lines = textwrap.fill(
        bound, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return lines.replace("\0", " ")


def asking(load: Callable[[Sequence[str]], T], overrides: Sequence[str] | None) -> T:
    """`load`, with the arguments of `--set`. Where the input leaves a choice, someone at a terminal is asked.

    Elsewhere the error ends with the whole command, with the likeliest answer to each choice.
    """
    from ...files.inputs.account import ChoiceError
    from ...model.errors import InputError
    from ...model.notices.files import flags, override

    answers: dict[str, Any] = {}
    while True:
        try:
            loaded = load(
                [*(overrides or ()), *(override(f"data.{key}", one) for key, one in answers.items())]
            )
        except ChoiceError as error:
            at_terminal = sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()
            # Only the first is asked, as the others may depend on its answer.
            answer = _answer(error.choices[0]) if at_terminal else None
            if answer is None or answers == answers | answer:
                command = f"{shlex.join(['fieldmesh', *sys.argv[1:]])} {flags(**answers | error.likeliest)}"
                if "\n" not in str(error):
                    raise InputError(str(error).removesuffix(flags(**error.likeliest)) + command) from None
                raise InputError(f"{error}\nTo go on with the likeliest:\n  {command}") from None
            answers |= answer
        else:
            if answers:
                print(f"Next time, add: {flags(**answers)}\n", file=sys.stderr)
            return loaded


def _answer(choice: "Question") -> dict[str, Any] | None:
    """None if the input ends."""
    numbered = {str(number): option for number, option in enumerate(choice.options, 1)}
    print(wrapped(choice.cause), file=sys.stderr)
    for number, option in list(numbered.items())[:_SHOWN]:
        print(f"  {number:>2}  {option if option.isprintable() else ascii(option)}", file=sys.stderr)
    answers = {option.casefold(): option for option in choice.options} | numbered | {"": numbered["1"]}
    while True:
        print("Its number or name [1]: ", end="", file=sys.stderr, flush=True)
        if not (line := sys.stdin.readline()):
            return None
        if (option := answers.get(line.strip().casefold())) is not None:
            return dict(choice.options[option])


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
