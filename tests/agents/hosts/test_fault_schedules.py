"""Random faults; then the answer must be exact for those who remain. `make faults` runs many more seeds."""

import os

import numpy as np
import oracle
import pytest
from networks import scenario, simulate
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fieldmesh.agents.events import Ask

SCHEDULES = int(os.environ.get("FIELDMESH_SCHEDULES", "200"))


def random_faults(random, agents):
    """Faults strike while the first estimate runs, and while those that earlier faults set off do."""
    loss = float(random.choice([0, 0.1, 0.3, 0.5]))
    horizon = 2 + 40 * loss
    crashes = []
    for agent in random.choice(agents, random.integers(0, min(4, len(agents))), replace=False).tolist():
        counted = random.random() < 0.6
        moment = (
            {"after_messages": int(random.integers(0, 120))}
            if counted
            else {"at": random.uniform(0, horizon)}
        )
        restart = {"restart_after": float(random.choice([0.02, 1, horizon]))} if random.random() < 0.4 else {}
        crashes.append({"agent": agent, **moment, **restart})
    partitions = []
    for _ in range(random.choice([0, 0, 1, 2])):
        start = random.uniform(0, horizon)
        end = {"end": start + random.uniform(0.1, horizon)} if random.random() < 0.6 else {}
        side = random.choice(agents, random.integers(1, len(agents)), replace=False).tolist()
        partitions.append({"agents": side, "start": start, **end})
    delay = [0.001, 0.05] if random.random() < 0.7 else [0.02, 0.02]
    duplicate = float(random.choice([0, 0.05, 0.3]))
    return {"loss": loss, "duplicate": duplicate, "delay": delay, "crash": crashes, "partition": partitions}


def true_pieces(roster, running, faults):
    """For each running agent, those that it can reach once all faults have struck."""
    cuts = [set(cut["agents"]) for cut in faults["partition"] if "end" not in cut]
    links = [
        (a, b)
        for a, b in roster.links.tolist()
        if {a, b} <= running and all((roster.agents[a] in cut) == (roster.agents[b] in cut) for cut in cuts)
    ]
    ends = np.array(links, dtype=int).reshape(-1, 2).T
    _, label = connected_components(
        coo_array((np.ones(len(links)), ends), (len(roster.agents),) * 2), directed=False
    )
    return {agent: np.flatnonzero(label == label[agent]) for agent in running}


@pytest.mark.parametrize("seed", range(SCHEDULES))
async def test_every_survivor_gives_the_exact_answer_for_its_piece(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(3, 8))
    case = scenario(
        seed, size * int(random.integers(1, 3)), int(random.integers(1, 3)), support=0.35, points=4
    )
    settings = {"agents": size, "consensus": "gossip" if seed % 5 == 0 else "tree"}
    roster = case.job(network=settings).blueprint.roster
    faults = random_faults(random, roster.agents)

    async with simulate(case, seed=seed, network=settings, faults=faults) as network:
        for attempt in range(20):
            reports = await network.settle()
            asks = [
                (agent, Ask(request=attempt * size + agent, coordinates=case.points)) for agent in reports
            ]
            if (answers := await network.ask(asks)) is not None:
                break

    mortal = {crash["agent"] for crash in faults["crash"] if "restart_after" not in crash}
    assert {roster.agents[agent] for agent in range(size) if agent not in reports} <= mortal
    pieces = true_pieces(roster, set(reports), faults)
    for (agent, report), answer in zip(reports.items(), answers, strict=True):
        assert set(report.estimate.lost_agents) == set(range(size)) - set(pieces[agent])
        field = network.blueprint.model.transform.field(None, answer.at_points)
        oracle.assert_matches(field, case.oracle(np.flatnonzero(np.isin(roster.owner, pieces[agent]))))
