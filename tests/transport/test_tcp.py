import asyncio
import socket
from unittest.mock import Mock

import pytest
from deployed import PATIENCE

from fieldmesh.transport.carrier import Address
from fieldmesh.transport.tcp import TcpCarrier, listen


@pytest.mark.parametrize("turns", range(8))
async def test_a_carrier_that_stops_while_it_accepts_leaves_no_caller_waiting(turns):
    """The stop comes at each turn of the event loop in which a connection is taken up."""
    with listen(Address("127.0.0.1", 0), False) as listener:
        running = asyncio.create_task(TcpCarrier("b", listener, {}, None, 900).run(Mock()))
        await asyncio.sleep(0.01)
        caller = socket.create_connection(listener.getsockname(), timeout=PATIENCE)
        for _ in range(turns):
            await asyncio.sleep(0)
        running.cancel()
        await asyncio.wait([running])
    with caller:
        try:
            heard = await asyncio.to_thread(caller.recv, 1)
        except ConnectionResetError:
            heard = b""
    assert heard == b""
