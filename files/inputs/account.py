"""What reading has to tell: what it did on its own, and what it leaves to the user's choice."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ...model.errors import InputError
from ...model.notices.files import Setting, flags
from ...model.notices.notice import Notice


class Question(NamedTuple):
    """`options` has, for each answer, the keys of `[data]` that it sets. The likeliest comes first."""

    cause: str
    options: Mapping[str, Mapping[str, Setting]]
    lead: str = "Choose one, as in"

    @classmethod
    def among(cls, cause: str, key: str, answers: Sequence[str]) -> "Question":
        return cls(cause, {answer: {key: answer} for answer in answers})

    @property
    def likeliest(self) -> Mapping[str, Setting]:
        return next(iter(self.options.values()))


class ChoiceError(InputError):
    """The input is ambiguous. Each of the `choices` is what remains once those before it have their likeliest answer.

    `further` is an error that follows even then.
    """

    def __init__(self, *choices: Question, further: InputError | None = None) -> None:
        self.choices = choices
        self.likeliest = {key: value for choice in choices for key, value in choice.likeliest.items()}
        lines = [f"{choice.cause} {choice.lead} {flags(**choice.likeliest)}" for choice in choices]
        if len(lines) > 1:
            lines = [f"there are {len(lines)} things to choose.", *(f"- {line}" for line in lines)]
        if further:
            lines.append(f"After that: {further}")
        super().__init__("\n".join(lines))

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args  # from a pool of processes, it returns as its message


class Account:
    """What was read, guessed and skipped. Rows that go for one reason make one notice, whichever files they are in."""

    def __init__(self) -> None:
        # How often each rule for cleaning applied, by the key that turns it off.
        self.cleaned = Counter[str]()
        self.notes: dict[str, None] = {}
        self._counted: dict[str, tuple[Callable[..., Notice], dict[str, Any]]] = {}
        self._told: dict[str, Notice] = {}

    def note(self, text: str) -> None:
        self.notes[text] = None

    def tell(self, notice: Notice) -> None:
        """Only the first of each code is kept."""
        self._told.setdefault(notice.code, notice)

    def count(
        self, wording: Callable[..., Notice], rows: tuple[int, str], rule: str = "", **data: Any
    ) -> None:
        """`rows` is how many there are, which may be none, and where the first is."""
        count, place = rows
        if not count:
            return
        fresh = wording, {"count": 0, "place": place, **data}
        self._counted.setdefault(f"{wording.__name__} {data}", fresh)[1]["count"] += count
        if rule:
            self.cleaned[rule] += count

    @property
    def notices(self) -> tuple[Notice, ...]:
        return (*(wording(**data) for wording, data in self._counted.values()), *self._told.values())

    def failure(self, cause: str) -> InputError:
        """An error that what was skipped may explain."""
        return InputError(" ".join([cause, *(notice.text for notice in self.notices)]))
