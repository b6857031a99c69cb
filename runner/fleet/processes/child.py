"""One process of a run. It ends when the pipe of its orders closes, so it cannot outlive the run."""

import os
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import IO, NoReturn

from ....agents.blueprint import Blueprint
from ....agents.hosts.group import Group, ProcessLinks, Shown
from ....model.errors import RunError
from . import control
from .control import Assignment, Order, Status

_LAST_WAIT = 4.0  # for a trace to be closed
_HEARTBEAT = 0.25


class Child:
    def __init__(self, blueprint: Blueprint, task: Assignment, links: ProcessLinks, out: IO[bytes]) -> None:
        self._recorder = recorder = None
        if task.trace is not None:
            from ....agents.traces.recorder import Recorder

            self._recorder = recorder = Recorder(Path(task.trace), blueprint)
        self._group = group = Group(
            blueprint, task.home.tolist(), task.number, links, recorder and recorder.wrap
        )
        self._out = out
        self._confirmed = 0
        group.start(task.readings)
        links.open(
            lambda process, bundle: group.later(group.receive, process, bundle),
            lambda error: control.write(out, Status.of(error)),
        )

    def run(self, orders: IO[bytes]) -> NoReturn:
        threading.Thread(target=self._listen, args=[orders], daemon=True).start()
        threading.Thread(target=self._beat, daemon=True).start()
        group = self._group
        while True:
            group.work()
            if self._recorder is not None and self._recorder.failure is not None:
                raise RunError(self._recorder.failure)
            if group.shown or self._confirmed:
                self._tell(self._confirmed, group.shown)
                self._confirmed, group.shown = 0, []

    def _listen(self, orders: IO[bytes]) -> NoReturn:
        try:
            for order in control.read(orders, Order):
                self._group.later(self._obey, order)
            if self._recorder is not None:
                self._group.later(self._recorder.close)
                self._group.later(os._exit, 0)
                time.sleep(_LAST_WAIT)
        finally:
            os._exit(0)

    def _obey(self, order: Order) -> None:
        for process in order.lost:
            self._group.lose(process)
        for agent, ask in order.asks:
            self._group.later(self._group.give, [agent], ask)
        if order.last and self._recorder is not None:
            self._recorder.close()
        self._confirmed = order.number

    def _beat(self) -> None:
        """Show that work goes on, however long one step of it takes."""
        while True:
            seen = self._group.results.progress
            time.sleep(_HEARTBEAT)
            if self._group.working or self._group.results.progress is not seen:
                self._tell()

    def _tell(self, confirmed: int = 0, shown: Sequence[tuple[int, Shown]] = ()) -> None:
        group = self._group
        progress, traffic = group.results.progress, (group.messages, group.bytes)
        phase = progress and (progress.phase, progress.round)
        control.write(self._out, Status(confirmed=confirmed, shown=shown, progress=phase, traffic=traffic))
