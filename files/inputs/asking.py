"""Where a file leaves a choice, such as which column to map, someone at a terminal is asked."""

import shlex
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

from .advice import ChoiceError, override

T = TypeVar("T")

_SHOWN = 40


def asking(load: Callable[[Sequence[str]], T], overrides: Sequence[str] | None) -> T:
    """`load`, with the arguments of `--set`, and with more for each question that was answered."""
    given = list(overrides or ())
    while True:
        try:
            return load(given)
        except ChoiceError as choice:
            at_terminal = sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()
            if (
                not at_terminal
                or (answer := _answer(choice)) is None
                or override(choice.key, answer) in given
            ):
                raise
            given.append(override(choice.key, answer))
            print(f"Next time, add: --set {shlex.quote(given[-1])}\n", file=sys.stderr)


def _answer(choice: ChoiceError) -> str | None:
    """None if the input ends."""
    numbered = {str(number): option for number, option in enumerate(choice.options, 1)}
    print(
        "Which column should be mapped?" if choice.key == "value" else "Which should be read?",
        file=sys.stderr,
    )
    for number, option in list(numbered.items())[:_SHOWN]:
        print(f"  {number:>2}  {option if option.isprintable() else ascii(option)}", file=sys.stderr)
    answers = {option.casefold(): option for option in choice.options} | numbered | {"": choice.options[0]}
    while True:
        print("Its number or name [1]: ", end="", file=sys.stderr, flush=True)
        if not (line := sys.stdin.readline()):
            return None
        if (answer := answers.get(line.strip().casefold())) is not None:
            return answer
