"""What a distributed algorithm for the ML step is written against. docs/network/own-algorithm.md is the manual."""

import math
from collections import Counter, deque
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, TypeVar, cast

import msgpack
import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError
from scipy import sparse

from ...model.arrays import Array, Indices, Vector
from ...model.errors import RunError
from ...model.means.linear import LinearMean
from ...model.schema import Record, explain
from ..messages import Halt, Letter
from ..network.mailbox import Fanout, Iterate, Send, SetAlarm, park
from ..network.mesh import Mesh
from ..network.neighbourhood import Neighbourhood

_IDLE_WAITS = 100_000  # between two reports. An algorithm that waits more often is taken to loop for ever.


class Message(Record):
    """The base of an algorithm's own messages: a pydantic model, immutable, whose numbers must be finite.

    A field of the type `Floats` holds a numpy array, which travels as its bytes.
    """


M = TypeVar("M", bound=Message)


@dataclass(frozen=True)
class Algorithm:
    """A distributed algorithm that solves Az = Jγ − x̄ with Jᵀz = 0.

    Attributes:
        run: The coroutine function that each agent runs, with its `Participant`.
        messages: The classes of all that it sends. An agent takes no other.
        reliable: If false, a message that a link loses is not repeated, and others may come twice or out of order.
    """

    run: Callable[["Participant"], Coroutine[Any, Any, None]]
    _: KW_ONLY
    messages: Sequence[type[Message]] = ()
    reliable: bool = True


class Ended(BaseException):
    """Ends an algorithm from outside. Like a cancellation, it passes through `except Exception`."""


class Participant:
    """One agent, as its algorithm sees it.

    Attributes:
        id: Its own id.
        neighbours: The ids of the agents that it is linked to.
        peers: Those, and the agents whose sensors appear in its `rows`, which may be several links away.
        agents: How many agents take part.
        sensors: Its own sensors' places in the roster. It may have none.
        average: Their x̄.
        basis: Their rows of J, whose columns are orthonormal over all sensors.
        rows: Their rows of A, with a column for each sensor of the roster.
        start: A γ that all agents know: that of the plain mean of the averages.
        random: A generator that follows from the seed and the agent.
    """

    def __init__(
        self,
        net: Neighbourhood,
        peers: Mesh,
        algorithm: Algorithm,
        *,
        mean: LinearMean,
        average: Vector,
        rows: sparse.csr_array,
        start: Vector,
        budget: int,
    ) -> None:
        self._net, self._mailbox, self._peers = net, net.mailbox, peers
        self._reliable, self._to_user, self._names = algorithm.reliable, mean.to_user, mean.names
        self._kinds = {kind.__name__: kind for kind in algorithm.messages}
        self._ids = ids = net.layout.roster.agents
        self._linked = {ids[agent]: agent for agent in net.mesh.neighbours[net.me]}
        self._numbers = {ids[agent]: agent for agent in peers.neighbours[net.me]}
        self._inbox: deque[tuple[str, Any]] = deque()
        self._unread: Counter[str] = Counter()  # by sender, with no zeros
        self._budget, self._alarms, self._waits = budget, 0, 0
        self.id = ids[net.me]
        self.neighbours, self.peers = tuple(self._linked), tuple(self._numbers)
        self.agents = len(peers.members)
        self.sensors: Indices = net.layout.sensors[net.own]
        self.average, self.basis = average.copy(), mean.basis(net.layout.sites[net.own])
        self.rows, self.start = rows, start.copy()
        self.random = np.random.default_rng([net.layout.seed, net.me])
        self.round = 0  # how many iterates it has reported
        self.iterate = start, np.zeros(len(average))  # the last of them

    # The graph of peers, which follows from the roster

    def sensors_of(self, peer: str) -> Indices:
        """A peer's `sensors`."""
        return self._net.layout.sensors[self._net.layout.owned(self._numbers[peer])]

    @cached_property
    def weights(self) -> Vector:
        """The Metropolis weight of each of `peers`. With the rest of 1 for itself, they average."""
        return np.array(self._peers.metropolis(self._net.me))

    @property
    def gap(self) -> float:
        """The share by which one round with `weights` shrinks the slowest disagreement, rounded down."""
        return self._peers.spectrum[0] if self.agents > 1 else 1.0

    @property
    def diameter(self) -> int:
        """No agent is more steps from peer to peer away from another."""
        return self._peers.diameter_bound

    @property
    def hops(self) -> int:
        """The number of links to its farthest peer."""
        return max(map(len, self._routes), default=0)

    # Sending

    def send(self, to: str, message: Message) -> None:
        """Sends `message` to the neighbour with the id `to`."""
        if to not in self._linked:
            raise ValueError(f"agent {to!r} is not among the neighbours, {', '.join(self.neighbours):.200}")
        self._mailbox.out.append(Send((self._linked[to],), self._sealed(message)))

    def broadcast(self, message: Message) -> None:
        """Sends `message` to all neighbours."""
        letter = self._sealed(message)
        if self._linked:
            self._mailbox.out.append(Send(tuple(self._linked.values()), letter))

    def share(self, message: Message) -> None:
        """Sends `message` to all peers. Where it must be relayed, it crosses each link once, and is not lost."""
        self._fanout.send(self._sealed(message), self._mailbox.out)

    # Waiting

    async def receive(self, timeout: float | None = None) -> tuple[str, Any] | None:
        """The next sender and message, or None if nothing has come after `timeout` seconds."""
        await self._until(lambda: bool(self._inbox), timeout)
        if not self._inbox:
            return None
        sender, message = self._inbox.popleft()
        self._unread[sender] -= 1
        if not self._unread[sender]:
            del self._unread[sender]
        return sender, message

    async def gather(self, timeout: float | None = None) -> list[tuple[str, Any]]:
        """Every sender and message that has come, once each peer is among them or `timeout` seconds have passed."""
        await self._until(self._all_heard, timeout)
        heard = list(self._inbox)
        self._inbox.clear()
        self._unread.clear()
        return heard

    async def exchange(self, message: M) -> list[M]:
        """One round in lock-step: shares `message`, and gives the next one of each of `peers`, in that order."""
        self.share(message)
        first: dict[str, M] = {}
        for sender, theirs in await self.gather():
            if sender in first:
                self._keep(sender, theirs)
            else:
                first[sender] = theirs
        return [first[peer] for peer in self.peers]

    async def sleep(self, seconds: float) -> None:
        """Lets `seconds` pass, on the virtual clock in a simulation. Messages wait meanwhile."""
        await self._until(lambda: False, seconds)

    async def sum(self, array: ArrayLike) -> Array:
        """The sum of `array` over all agents, with the same bits at each. All must call it, with the same shape."""
        values = np.array(array, dtype=np.float64)
        self._count_wait()
        return (await self._net.sum(values.ravel())).reshape(values.shape).copy()

    # Results

    def report(self, gamma: ArrayLike, z: ArrayLike) -> None:
        """Ends a round with the present iterate. The last one serves the MAP step.

        Args:
            gamma: This agent's γ, with an entry for each column of `basis`.
            z: An entry for each of its own `sensors`.
        """
        if self.round >= self._budget:
            self._halt(converged=False)
            raise Ended
        gamma = np.array(gamma, dtype=np.float64, ndmin=1)
        z = np.array(z, dtype=np.float64, ndmin=1)
        if (gamma.shape, z.shape) != (self.start.shape, self.sensors.shape):
            wanted = f"γ of shape {self.start.shape} and z of shape {self.sensors.shape}"
            raise ValueError(f"report takes {wanted}, not {gamma.shape} and {z.shape}")
        if not math.isfinite(gamma.sum() + z.sum()):
            raise ValueError(f"the iterate of round {self.round + 1:,} is not finite")
        self.round, self.iterate, self._waits = self.round + 1, (gamma, z), 0
        named = dict(zip(self._names, (self._to_user @ gamma).tolist(), strict=True))
        self._mailbox.out.append(Iterate(round=self.round, gamma=named, sensors=self.sensors, z=z))

    def stop(self) -> None:
        """Ends the algorithm at every agent, as converged. Each ends at its next wait once the word has reached it."""
        self._halt(converged=True)

    def _halt(self, converged: bool) -> None:
        halt = Halt(epoch=self._mailbox.epoch, converged=converged)
        if self._mailbox.post.take_halt(halt) and self._linked:
            self._mailbox.out.append(Send(tuple(self._linked.values()), halt))

    @cached_property
    def _routes(self) -> list[tuple[int, ...]]:
        return list(self._net.mesh.routes(self._net.me, set(self._numbers.values())).values())

    @cached_property
    def _fanout(self) -> Fanout:
        return Fanout(sorted(self._routes))

    def _all_heard(self) -> bool:
        return len(self._unread) >= len(self.peers)

    async def _until(self, done: Callable[[], bool], timeout: float | None) -> None:
        post, timed = self._mailbox.post, timeout is not None and timeout != math.inf
        self._count_wait()
        self._open_letters()
        if done():
            return
        self._alarms += 1
        if timeout is not None and timed:
            seconds = max(float(timeout), 0.0)
            self._mailbox.out.append(
                SetAlarm(epoch=self._mailbox.epoch, number=self._alarms, seconds=seconds)
            )
        post.timed = timed
        while not done() and post.rung < self._alarms:
            await park()
            self._open_letters()
        post.timed = False
        if not done() and post.halt is not None:  # the peer that is silent may have run out of rounds
            raise Ended

    def _count_wait(self) -> None:
        self._waits += 1
        if self._waits > _IDLE_WAITS:
            raise RunError(f"it has waited {_IDLE_WAITS:,} times since its last report, and may never end")

    def _sealed(self, message: Message) -> Letter:
        name = type(message).__name__
        if self._kinds.get(name) is not type(message):
            raise TypeError(f"{name} is not among the messages of the Algorithm")
        arrays: dict[str, Array] = {}
        for key, value in vars(message).items():
            if isinstance(value, np.ndarray) and value.dtype == np.float64:
                arrays[key] = array = np.array(cast(Array, value))
                if not 1 <= array.ndim <= 4 or not np.isfinite(array).all():
                    raise ValueError(f"{name}.{key} must have 1 to 4 axes, and finite numbers")
        fields = message.model_dump(mode="json", by_alias=True, exclude=set(arrays))
        msgpack.packb(fields)  # so that what no link can carry fails here, at the user's line
        return Letter(
            epoch=self._mailbox.epoch, reliable=self._reliable, name=name, fields=fields, arrays=arrays
        )

    def _open_letters(self) -> None:
        """A letter only names a class that this agent was given, so none can make it load code."""
        letters = self._mailbox.post.letters
        while letters:
            origin, letter = letters.popleft()
            sender, kind = self._ids[origin], self._kinds.get(letter.name)
            cause = "it is no peer" if sender not in self._numbers else "the algorithm has no such message"
            if kind is not None and sender in self._numbers:
                for array in letter.arrays.values():
                    array.setflags(write=False)  # in the simulator, all receivers get the same one
                try:
                    self._keep(sender, kind.model_validate(letter.fields | letter.arrays))
                    continue
                except ValidationError as error:
                    cause = explain(error)
            self._mailbox.log.warning("message refused", peer=sender, message=letter.name, cause=cause)

    def _keep(self, sender: str, message: object) -> None:
        self._inbox.append((sender, message))
        self._unread[sender] += 1
