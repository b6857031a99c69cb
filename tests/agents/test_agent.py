"""A bad message costs that message, never the agent."""

import logging

import numpy as np
import oracle
import pytest
import structlog
from networks import scenario, simulate

from fieldmesh.agents.events import Ask, Delivery
from fieldmesh.protocols.messages import Members, News, Partial, Relay, Share, Standing, ZQuery

CASE = scenario(3, 6, support=2.0)
STEP = {"epoch": 0, "round": 1}
BAD = {
    "wrong type or shape": [
        Partial(**STEP, step=1, values=np.zeros(77)),
        Members(**STEP, step=2, values=[1]),
    ],
    "does not own": [ZQuery(epoch=0, request=5, sensors=[999])],
    "not in the roster": [News(standings=(Standing(agent=99, version=1, down=()),), renewal=None)],
    "does not follow": [Relay(trail=(), routes=((99,),), message=Share(**STEP, step=3, values=[1.0]))],
}


@pytest.mark.parametrize("cause", BAD)
async def test_it_is_logged_with_its_cause_and_the_answer_is_still_right(cause, caplog):
    with caplog.at_level(logging.WARNING, "fieldmesh"):
        async with simulate(CASE) as network:
            for agent in range(6):
                for message in BAD[cause]:
                    for peer in set(range(6)) - {agent}:
                        network.network.remind(agent, Delivery(peer, message), 0)
            await network.settle()
            (answer,) = await network.ask([(2, Ask(request=0, coordinates=CASE.points))])
    assert any(cause in line and "agent=" in line for line in caplog.messages)
    oracle.assert_matches(network.blueprint.model.transform.field(None, answer.at_points), CASE.oracle())


async def test_logs_are_quiet_by_default_and_follow_the_programs_structlog(capsys):
    async with simulate(CASE) as network:
        await network.settle()
    assert capsys.readouterr() == ("", "")
    try:
        with structlog.testing.capture_logs() as events:
            async with simulate(CASE) as network:
                await network.settle()
    finally:
        structlog.reset_defaults()
    assert sorted(event["agent"] for event in events if event["event"] == "estimate done") == list("012345")
