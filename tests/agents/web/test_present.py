import asyncio
import time

import pytest

from fieldmesh.agents.web.present import Shared


async def test_requests_that_wait_together_share_one_answer_that_is_no_older_than_they_are():
    made, state = [], b"old"

    def make():
        time.sleep(0.005)
        made.append(state)
        return state

    shared = Shared(make)
    began = time.monotonic()
    assert await shared.get() == b"old"
    state = b"new"
    assert await asyncio.gather(*(shared.get() for _ in range(50))) == [b"new"] * 50
    assert made == [b"old", b"new"] and time.monotonic() - began >= 0.15  # with a rest between them


async def test_a_request_that_gives_up_or_fails_leaves_the_others_a_fresh_answer():
    outcomes = iter([b"old", OSError("no disk"), b"new"])

    def make():
        time.sleep(0.005)
        if isinstance(outcome := next(outcomes), OSError):
            raise outcome
        return outcome

    shared = Shared(make)
    await shared.get()
    impatient, unlucky, last = (asyncio.create_task(shared.get()) for _ in range(3))
    await asyncio.sleep(0)
    impatient.cancel()
    with pytest.raises(OSError, match="no disk"):
        await unlucky
    assert await last == b"new"
