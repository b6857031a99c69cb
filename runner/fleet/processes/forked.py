"""Forked processes, for a run in memory. They inherit the imports and the blueprint, and so start at once."""

import itertools
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe

from ....agents.blueprint import Blueprint
from . import control
from .child import Child
from .control import Assignment, Status


class PipeLinks:
    """A thread drains each pipe, so that no writer ever waits for a reader that is itself writing."""

    cheap = True

    def __init__(self, pipes: dict[int, Connection]) -> None:
        self._pipes = pipes

    def open(self, receive: Callable[[int, bytes], None], fail: Callable[[Exception], None]) -> None:
        def drain(process: int) -> None:
            with suppress(EOFError, OSError):
                while True:
                    receive(process, self._pipes[process].recv_bytes())

        for process in self._pipes:
            threading.Thread(target=drain, args=[process], daemon=True).start()

    def send(self, process: int, bundle: bytes) -> None:
        with suppress(OSError):  # it has died, and the runner sees that too
            self._pipes[process].send_bytes(bundle)

    def give_up(self, process: int) -> None: ...


class Forked:
    """As much of `subprocess.Popen` as a run needs. In the new process `pid` is 0, and it reads `stdout`."""

    def __init__(self) -> None:
        orders, statuses = os.pipe(), os.pipe()
        self.pid = os.fork()
        ours, theirs = (statuses, orders) if self.pid else (orders, statuses)
        os.close(ours[1])
        os.close(theirs[0])
        self.stdout, self.stdin = os.fdopen(ours[0], "rb"), os.fdopen(theirs[1], "wb")

    def kill(self) -> None:
        os.kill(self.pid, signal.SIGKILL)

    def poll(self) -> object:
        return os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)

    def wait(self) -> None:
        os.waitpid(self.pid, 0)


def fork(blueprint: Blueprint, assignments: Sequence[Assignment]) -> Iterator[Forked]:
    layout = blueprint.layout_of(blueprint.mesh(0, frozenset()))
    _ = layout.tree, layout.rank  # built before the fork, they are built once and shared
    ends: list[dict[int, Connection]] = [{} for _ in assignments]
    for a, b in itertools.combinations(range(len(ends)), 2):
        ends[a][b], ends[b][a] = Pipe()
    earlier: list[Forked] = []
    for task in assignments:
        own = ends.pop(0)
        if (process := Forked()).pid:
            earlier.append(process)
            yield process
            for end in own.values():
                end.close()
            continue
        try:
            signal.set_wakeup_fd(-1)
            signal.signal(
                signal.SIGINT, signal.SIG_IGN
            )  # the runner gets Ctrl-C too, and stops them in order
            # With no other's ends open, a process's death shows as the end of its pipes.
            for end in (*(each.stdin for each in earlier), *(end for each in ends for end in each.values())):
                end.close()
            Child(blueprint, task, PipeLinks(own), process.stdin).run(process.stdout)
        except Exception as error:
            control.write(process.stdin, Status.of(error))
        finally:
            os._exit(1)
