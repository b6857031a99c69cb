"""Network-wide sums and unions. Terms are added in a fixed order, and every agent ends with the same bits."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from ...model.arrays import Array, Indices, distinct
from ..messages import Members, Partial
from .mailbox import Mailbox, Send
from .mesh import Mesh

Consensus: TypeAlias = Literal["tree", "gossip", "share"]
Combine: TypeAlias = Callable[[list[Any]], Any]


async def network_sum(mailbox: Mailbox, mesh: Mesh, consensus: Consensus, values: Array) -> Array:
    if consensus == "tree":
        return await _over_tree(mailbox, mesh, Partial, values, lambda terms: sum(terms[1:], terms[0]))
    average = await _gossip_average(mailbox, mesh, values)
    # The averages differ in their last bits. Agents must branch alike, so all take the largest.
    return len(mesh.members) * await _flood(mailbox, mesh, Partial, average + 0.0, np.maximum.reduce)


async def network_union(mailbox: Mailbox, mesh: Mesh, consensus: Consensus, members: Indices) -> Indices:
    spread = _over_tree if consensus == "tree" else _flood
    members = distinct(members)  # a lone agent floods for no round, and so combines nothing
    return await spread(mailbox, mesh, Members, members, lambda sets: distinct(np.concatenate(sets)))


async def _swap(
    mailbox: Mailbox, kind: type[Partial | Members], values: Any, to: tuple[int, ...], origins: Sequence[int]
) -> list[Any]:
    step = mailbox.next_step()
    if to:
        mailbox.out.append(
            Send(to, kind(epoch=mailbox.epoch, step=step, round=mailbox.round + 1, values=values))
        )
    return await _collect(mailbox, step, origins, kind, values)


async def _collect(
    mailbox: Mailbox, step: int, origins: Sequence[int], kind: type[Partial | Members], like: Any
) -> list[Any]:
    shapes = None if kind is Members else [like.shape] * len(origins)
    return [message.values for message in await mailbox.collect(step, origins, kind, shapes)]


async def _over_tree(
    mailbox: Mailbox, mesh: Mesh, kind: type[Partial | Members], values: Any, combine: Combine
) -> Any:
    """Up to the root and down again: twice the tree's depth in rounds."""
    children = mesh.children[mailbox.me]
    above = () if mesh.parent[mailbox.me] == mailbox.me else (mesh.parent[mailbox.me],)
    up, down = mailbox.next_step(), mailbox.next_step()

    async def pass_on(step: int, origins: tuple[int, ...], own: list[Any], to: tuple[int, ...]) -> Any:
        total = combine(own + await _collect(mailbox, step, origins, kind, values))
        if to:
            mailbox.out.append(
                Send(to, kind(epoch=mailbox.epoch, step=step, round=mailbox.round + 1, values=total))
            )
        return total

    subtotal = await pass_on(up, children, [values], above)
    return await pass_on(down, above, [] if above else [subtotal], children)


async def _gossip_average(mailbox: Mailbox, mesh: Mesh, values: Array) -> Array:
    """Metropolis weights with Chebyshev momentum."""
    peers = mesh.neighbours[mailbox.me]
    weights = np.array(mesh.metropolis(mailbox.me))
    average, direction = values.ravel(), np.zeros(values.size)
    for momentum, gain in mesh.gossip_steps:
        theirs = np.array(await _swap(mailbox, Partial, average, peers, peers))
        direction = momentum * direction + gain * (weights @ (theirs - average))
        average = average + direction
    return average.reshape(values.shape)


async def _flood(
    mailbox: Mailbox, mesh: Mesh, kind: type[Partial | Members], values: Any, combine: Combine
) -> Any:
    """For operations that may count a term twice: after a diameter of rounds, all have everything."""
    peers = mesh.neighbours[mailbox.me]
    for _ in range(mesh.diameter_bound):
        values = combine([values, *await _swap(mailbox, kind, values, peers, peers)])
    return values
