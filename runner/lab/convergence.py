"""Each agent's error against the central answer, round by round."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...agents.blueprint import Blueprint
from ...agents.events import Report
from ...agents.hosts.iterates import Reported
from ...model import limits
from ...model.arrays import Vector
from ...model.errors import InputError
from ...model.means.linear import LinearMean
from ...protocols.algorithms.running import obstacle
from ..result import Result

_SENSORS = 5_000  # in the central factorisation, whose A may be dense


def check_convergence(blueprint: Blueprint) -> None:
    """Refuse a job that has no central answer to compare with."""
    if reason := obstacle(blueprint.model, blueprint.consensus):
        raise InputError(
            f"output.convergence compares with the solution of Az = Jγ − x̄ and Jᵀz = 0, but {reason}."
        )
    limits.require(len(blueprint.roster.sensors), _SENSORS, "sensors", "Turn output.convergence off.")


def convergence_table(
    blueprint: Blueprint, result: Result, reports: Sequence[Report], reported: Sequence[Reported]
) -> dict[str, Any]:
    """The columns of convergence.csv. An error is the largest of its entries, as a share of the largest central one."""
    roster, lost = blueprint.roster, set(result.summary.lost_agents)
    gamma, z = _central_answer(blueprint, result, reports)
    rows = [row for row in reported if roster.agents[row.agent] not in lost]
    rows.sort(key=lambda row: (row.iterate.round, row.agent))
    gammas = np.array([list(row.iterate.gamma.values()) for row in rows]).reshape(len(rows), len(gamma))
    z_error = [np.abs(row.iterate.z - z[row.iterate.sensors]).max(initial=0) for row in rows]
    return {
        "round": np.array([row.iterate.round for row in rows]),
        "seconds": np.array([row.seconds for row in rows]),
        "agent": [roster.agents[row.agent] for row in rows],
        "gamma_error": np.abs(gammas - gamma).max(axis=1, initial=0) / (np.abs(gamma).max(initial=0) or 1),
        "z_error": np.array(z_error) / (np.abs(z).max() or 1),
        "messages": np.array([row.messages for row in rows]),
        "bytes": np.array([row.bytes for row in rows]),
    }


def _central_answer(blueprint: Blueprint, result: Result, reports: Sequence[Report]) -> tuple[Vector, Vector]:
    """γ in the user's units, and z for the whole roster, from one sparse factorisation of A."""
    table, summary, model = result.sensors, result.summary, blueprint.model
    used = np.flatnonzero(np.isin(blueprint.roster.sensors, table.named(table.used)))
    layout, every = blueprint.layout(used), np.arange(len(used))
    nearby = layout.nearby(model.covariance_of(summary.kernel, summary.noise))
    error = np.zeros(len(used)) if table.error is None else table.error[table.used]
    noise = nearby.noise(every, table.count[table.used].astype(np.float64), error)
    (row, column), _ = nearby.interactions(every)
    entries = nearby.kernel.paired(nearby.positions[row], nearby.positions[column])
    factor = splu(sparse.csc_array((entries + np.where(row == column, noise[row], 0), (row, column))))
    solved_for = np.zeros(len(blueprint.roster.sensors))
    for report in reports:
        solved_for[report.sensors] = report.average if report.stand_in is None else report.stand_in
    mean, average = LinearMean(model.settings.mean, layout.sites), solved_for[used]
    level = average.mean() if mean.names else 0.0
    basis = mean.basis(layout.sites)
    solved = factor.solve(np.column_stack([basis, average - level]))
    normal = basis.T @ solved
    gamma = np.linalg.lstsq(normal[:, :-1], normal[:, -1], rcond=1e-12)[0]
    z = np.zeros(len(blueprint.roster.sensors))
    z[used] = solved @ np.append(gamma, -1)
    return mean.to_user @ (gamma + level * mean.constant), z
