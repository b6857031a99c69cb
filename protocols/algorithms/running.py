"""Runs the chosen algorithm within an estimate, and puts its last iterate in the place of γ and z.

The direct solve runs first all the same, since the band needs A⁻¹J. The algorithm is told nothing of it.
"""

import traceback
from collections.abc import Coroutine, Iterable
from dataclasses import replace
from inspect import iscoroutine
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...model.arrays import Vector
from ...model.errors import InputError, RunError
from ...model.geometry.graph import neighbours_of
from ...model.geometry.linking import distinct_links
from ...model.means.linear import LINEAR_KINDS, LinearPrior
from ...model.model import Model
from ...model.notices import results as say
from ...model.schema import suggest
from ..fit.fitted_mean import FittedMean
from ..network.consensus import Consensus
from ..network.mailbox import ALGORITHM, park
from ..network.mesh import Mesh
from ..network.neighbourhood import Neighbourhood
from ..solve.system import LocalSystem
from .asynchronous import ASYNCHRONOUS
from .interface import Algorithm, Ended, Message, Participant
from .synchronous import ADMM, GRADIENT_TRACKING

SHIPPED = {"asynchronous": ASYNCHRONOUS, "gradient_tracking": GRADIENT_TRACKING, "admm": ADMM}
# Steps that are kept for an algorithm's sums, so that none is ever taken for a later one of the estimate.
_OWN_STEPS = 1 << 30
_NOTABLE = 1e-4  # an error of z, as a share of its size


def algorithm_of(model: Model, consensus: Consensus = "tree") -> Algorithm:
    """The one that `solver.algorithm` names. Raises InputError if there is none, or it cannot serve the model."""
    name = model.settings.solver.algorithm
    found = model.plugins.get(name) or SHIPPED.get(name)
    if found is None:
        known = [
            "direct",
            *SHIPPED,
            *(key for key, own in model.plugins.items() if isinstance(own, Algorithm)),
        ]
        raise InputError(
            f'solver.algorithm: "{name}" is unknown. {suggest(name, known)} If it is your own, name it under '
            f"[plugins], pass plugins= in Python, or give replay --plugin {name}=file.py:attribute."
        )
    if not isinstance(found, Algorithm):
        kind = type(found).__name__
        raise InputError(f'the plug-in "{name}" must be a fieldmesh.protocols.Algorithm, not a {kind}.')
    kinds: list[Any] = list(found.messages)
    if not all(isinstance(kind, type) and issubclass(kind, Message) for kind in kinds):
        raise InputError(f'the messages of "{name}" must be subclasses of fieldmesh.protocols.Message.')
    if len({kind.__name__ for kind in kinds}) < len(set(kinds)):
        raise InputError(f'the messages of "{name}" must have different names.')
    if reason := obstacle(model, consensus):
        raise InputError(
            f'solver.algorithm = "{name}" solves Az = Jγ − x̄ with Jᵀz = 0, but {reason}. Use "direct".'
        )
    return found


def obstacle(model: Model, consensus: Consensus) -> str | None:
    """Why the ML step of this model is not the plain system, if it is not."""
    settings = model.settings
    if settings.mean.kind not in LINEAR_KINDS:
        return f'a mean of the kind "{settings.mean.kind}" need not be linear in γ, and so has no fixed J'
    if settings.mean.knots_per_axis is not None:
        return "a spline with knots_per_axis adds a penalty on γ to that"
    if settings.time is not None:
        return "with [time] a Kalman filter takes the place of that system"
    if model.transform.circular:
        return "directions are two fields, with two such systems"
    if settings.solver.method == "neighbours":
        return 'solver.method = "neighbours" never forms A'
    if consensus == "share":
        return 'with network.consensus = "share" each agent solves alone'
    return None


class _Tally(NamedTuple):
    """What the agents add up at the end."""

    gamma: Vector
    reporting: float
    unfinished: float
    error: float  # the sum of squares of z less the direct solve's
    size: float


async def run_algorithm(
    net: Neighbourhood, model: Model, system: LocalSystem, direct: FittedMean, average: Vector
) -> tuple[FittedMean, int]:
    """The fit with the algorithm's last z and the mean of the agents' last γ, and this agent's number of rounds."""
    settings, prior, mailbox = model.settings.solver, direct.prior, net.mailbox
    assert isinstance(prior, LinearPrior)
    if not mailbox.post.open:
        raise InputError(
            'this model takes several ML steps, as directions do, so it needs solver.algorithm = "direct".'
        )
    algorithm = algorithm_of(model)
    mean = prior.mean
    start = prior.level * prior.mean.constant
    me = Participant(
        net,
        _peers(net, system),
        algorithm,
        mean=mean,
        average=average,
        rows=_rows(net, system),
        start=start,
        budget=settings.rounds,
    )
    net.note(ALGORITHM)
    after = mailbox.step + _OWN_STEPS
    finished = await _drive(net, algorithm, me, f'the algorithm "{settings.algorithm}"')
    mailbox.step, mailbox.post.open = after, False
    net.note("band")

    (gamma, z), reporting = me.iterate, float(me.round > 0)
    own = _Tally(
        gamma=reporting * (gamma - start),
        reporting=reporting,
        unfinished=float(not finished),
        error=float(np.square(z - direct.z).sum()),
        size=float(
            direct.z @ direct.z + 1e-8 * np.square((average - prior.level) / system.nearby.kernel.sill).sum()
        ),
    )
    total = await net.sum_parts(own)
    gamma, converged = total.gamma / max(round(total.reporting), 1), total.unfinished < 0.5
    error = float(np.sqrt(total.error / total.size)) if total.size else 0.0
    notices = list(direct.notices)
    if not converged:
        notices.append(say.out_of_rounds(settings.algorithm, settings.rounds, error))
    elif error > _NOTABLE:
        notices.append(say.inexact_algorithm(settings.algorithm, error))
    fit = replace(
        direct,
        prior=replace(prior, gamma=gamma),
        mu=direct.jacobian @ gamma + prior.level,
        z=z,
        values=dict(zip(mean.names, (mean.to_user @ (start + gamma)).tolist(), strict=True)),
        converged=direct.converged and converged,
        notices=notices,
    )
    return fit, max(me.round, 1)


async def _drive(net: Neighbourhood, algorithm: Algorithm, me: Participant, label: str) -> bool:
    """Resumes the user's coroutine whenever something has come for it. False if the rounds ran out."""
    post, who = net.mailbox.post, f"{label} at agent {me.id}"
    try:
        work = algorithm.run(me)
    except Exception as error:  # a user's code may raise anything
        raise InputError(f"{who} could not start: {type(error).__name__}: {error}") from error
    if not iscoroutine(work):
        raise InputError(f"{label} must be a function that is defined with `async def`.")
    file = work.cr_code.co_filename
    try:
        while work.send(None) is None:
            if post.halt is not None and (post.halt.converged or post.stalled):
                return post.halt.converged
            if post.stalled:
                raise _StuckError(
                    f"{who} is in a deadlock: it waits at {_waiting_at(work, file)}, and nothing comes."
                )
            await park()
        raise _StuckError(f"{who} may await only its Participant, and does not at {_waiting_at(work, file)}.")
    except StopIteration:
        if len(me.sensors) and not me.round and post.halt is None:
            raise InputError(f"{who} ended, and never called report(gamma, z).") from None
        return True
    except Ended:
        return post.halt is not None and post.halt.converged
    except _StuckError:
        raise
    except Exception as error:
        frames = ((frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__))
        raise InputError(
            f"{who} failed at {_last_in(frames, file)}: {type(error).__name__}: {error}"
        ) from error
    finally:
        work.close()


class _StuckError(RunError): ...


def _waiting_at(work: Coroutine[Any, Any, None], file: str) -> str:
    frames: list[tuple[str, int]] = []
    link: Any = work
    while (frame := getattr(link, "cr_frame", None)) is not None:
        frames.append((frame.f_code.co_filename, frame.f_lineno))
        link = link.cr_await
    return _last_in(frames, file)


def _last_in(frames: Iterable[tuple[str, int]], file: str) -> str:
    """The innermost line that is in the algorithm's own file."""
    lines = [line for name, line in frames if name == file]
    return f"{Path(file).name}, line {lines[-1]}" if lines else Path(file).name


def _rows(net: Neighbourhood, system: LocalSystem) -> sparse.csr_array:
    assert system.matrix is not None
    own = sparse.coo_array(system.matrix.matrix)
    shape = (len(net.own), len(net.layout.roster.sensors))
    sensors = net.layout.sensors[system.matrix.channel.sensors]
    return sparse.csr_array((own.data, (own.row, sensors[own.col])), shape)


def _peers(net: Neighbourhood, system: LocalSystem) -> Mesh:
    """The links, and the pairs of agents whose sensors interact."""
    layout, mesh = net.layout, net.mesh

    def build() -> Mesh:
        pairs, _ = system.nearby.interactions(np.arange(len(layout)))
        links = [(agent, other) for agent in mesh.members for other in mesh.neighbours[agent]]
        ends = np.vstack(
            [layout.owner[np.column_stack(pairs)], np.array(links, dtype=np.int64).reshape(-1, 2)]
        )
        return Mesh(neighbours_of(len(mesh.neighbours), distinct_links(ends)), mesh.members)

    return layout.shared(("peers", mesh, system.nearby.covariance), build)
