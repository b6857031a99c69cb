"""Points, areas and spans of time are functionals of one posterior, which holds no network."""

import numpy as np
import oracle
import pytest
from networks import scenario
from time_logs import HOUR, START, log

from fieldmesh.agents.agent import Agent
from fieldmesh.agents.events import Timer
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.model.posterior.posterior import Functionals

ONE_AGENT = {"network": {"agents": 1}}


async def joint(job, functionals):
    """From the posterior alone, and a table of all sensors' parts."""
    agent = Agent(job.blueprint, 0)
    for event in (job.readings[0], Timer()):
        agent.handle(event)
    posterior = agent.solution.posterior
    table = agent.solution.part(np.arange(len(posterior.layout)))

    async def fetch(sensors):
        return table[sensors]

    return await posterior.joint(functionals, fetch)


@pytest.mark.parametrize("method", ["exact", "neighbours"])
async def test_points_and_an_average_have_the_dense_joint_covariance(method):
    case = scenario(1, 30, nugget=0.05)
    weights = np.vstack([np.eye(12)[:3], np.full(12, 1 / 12)])
    found = await joint(
        case.job(solver={"method": method}, **ONE_AGENT), Functionals(Sites.of(case.points), weights)
    )

    kernel, counts = case.model["kernel"], oracle.moments(case.readings)[0]
    inverse = np.linalg.inv(oracle.system(kernel, case.model["noise"], case.positions, counts))
    k = oracle.covariance(kernel, case.points, case.positions)
    u = 1 - k @ inverse.sum(axis=1)
    dense = (
        oracle.covariance(kernel, case.points, case.points)
        - k @ inverse @ k.T
        + np.outer(u, u) / inverse.sum()
    )
    np.testing.assert_allclose(found.mean, weights @ case.oracle().mean, atol=1e-7)
    np.testing.assert_allclose(found.covariance, weights @ dense @ weights.T, atol=1e-7)


async def test_moments_spans_and_a_forecast_have_the_dense_joint_covariance():
    case, random = log(2, 7, 9), np.random.default_rng(2)
    points = random.random((3, 2))
    in_space = np.array([[1, 0, 0], [0, 1, 0], [1 / 3, 1 / 3, 1 / 3], [0.5, 0, 0.5]])
    in_time = np.array([np.eye(11)[2], np.eye(11)[10], (np.arange(11) < 6) / 6, random.random(11)])
    job = case.job(case.given(ahead="2h") | ONE_AGENT)
    found = await joint(job, Functionals(Sites.of(points), in_space, in_time))

    dense = case.oracle(np.tile(points, (11, 1)), START + HOUR * np.arange(11.0).repeat(3))
    weights = (in_time[:, :, None] * in_space[:, None]).reshape(4, -1)
    np.testing.assert_allclose(found.mean, weights @ dense.mean, atol=1e-6)
    np.testing.assert_allclose(found.covariance, weights @ dense.joint() @ weights.T, atol=1e-6)


async def test_a_span_under_a_mean_that_changes_has_the_dense_joint_covariance():
    case, random = log(2, 7, 9), np.random.default_rng(2)
    points, in_space, in_time = random.random((3, 2)), random.random((2, 3)), random.random((2, 9))
    mean = {"kind": "formula", "formula": "a + b * x * t / 3600", "parameters": {"a": [0, 99], "b": [-9, 9]}}
    job = case.job(case.given() | ONE_AGENT | {"mean": mean, "suspects": {"leave_out": False}})
    found = await joint(job, Functionals(Sites.of(points), in_space, in_time))

    places, hours = np.tile(points, (9, 1)), np.arange(9.0).repeat(3)
    cells = np.array(list(dict.fromkeys(zip(case.sensor, case.step, strict=True))))

    def basis(at):
        return np.column_stack([np.ones(len(at)), at[:, 0] * (hours if at is places else cells[:, 1])])

    dense = case.oracle(places, START + HOUR * hours, basis=basis)
    weights = (in_time[:, :, None] * in_space[:, None]).reshape(2, -1)
    np.testing.assert_allclose(found.mean, weights @ dense.mean, atol=1e-5)
    np.testing.assert_allclose(found.covariance, weights @ dense.joint() @ weights.T, atol=1e-6)
