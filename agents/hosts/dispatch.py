"""The one place where an agent's outputs are told apart. Every host is a `Dispatcher`."""

from ...protocols.messages import Failure
from ...protocols.network.mailbox import ALGORITHM, Iterate, Progress, Send, SetAlarm
from ..events import Alarm, Amended, Answer, Epoch, Outcome, Output, Refusal, Report


class Results:
    """What some agents have to show: each one's outcome of its present epoch, and answers by request."""

    def __init__(self) -> None:
        self.outcomes: dict[int, Outcome] = {}
        self.answers: dict[int, Answer | Refusal] = {}
        self.progress: Progress | None = None
        self.rounds = 0  # the longest chain of messages that any has waited for

    def epoch(self, agent: int) -> int:
        outcome = self.outcomes[agent]
        return outcome.epoch if isinstance(outcome, Failure) else outcome.estimate.epoch


class Dispatcher:
    """A host says how messages travel. All else is kept in `results`, unless it overrides that too."""

    def __init__(self, results: Results | None = None) -> None:
        self.results = results or Results()

    def dispatch(self, agent: int, output: Output) -> None:
        if isinstance(output, Send):
            self.on_send(agent, output)
        elif isinstance(output, Progress):
            self.results.progress = output
            self.results.rounds = max(self.results.rounds, output.round)
        elif isinstance(output, Iterate):
            self.results.progress = Progress(ALGORITHM, 0, output.round, None)
        elif isinstance(output, SetAlarm):
            self.on_alarm(agent, Alarm(epoch=output.epoch, number=output.number), output.seconds)
        elif isinstance(output, Epoch):
            self.on_epoch(agent, output)
        elif isinstance(output, Report | Failure):
            self.on_outcome(agent, output)
        elif isinstance(output, Amended):
            self.on_roster(agent, output)
        else:
            self.on_answer(agent, output)

    def on_send(self, agent: int, output: Send) -> None: ...

    def on_alarm(self, agent: int, alarm: Alarm, seconds: float) -> None: ...

    def on_roster(self, agent: int, output: Amended) -> None: ...

    def on_epoch(self, agent: int, output: Epoch) -> None:
        self.results.outcomes.pop(agent, None)

    def on_outcome(self, agent: int, output: Outcome) -> None:
        self.results.outcomes[agent] = output

    def on_answer(self, agent: int, output: Answer | Refusal) -> None:
        self.results.answers[output.request] = output
