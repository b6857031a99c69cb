import asyncio
import re
from pathlib import Path

from deployed import free_port

from fieldmesh.runner.fleet.broker import own_broker
from fieldmesh.transport import connection as adapter
from fieldmesh.transport.carrier import Address, Broker


async def test_the_private_parts_of_aiomqtt_are_where_the_adapter_reaches_for_them():
    broker, resumed = Broker(Address("127.0.0.1", free_port())), []
    async with own_broker(broker.address.port):
        for _ in range(2):
            connection = adapter.Connection(broker, "one", print, durable=True, keepalive=15)
            client = connection._client
            async with connection.open():
                assert client._client.socket().getpeername() == broker.address
                for event in ("open", "close", "unregister_write"):
                    assert getattr(client._client, f"on_socket_{event}").__self__ is client
                assert isinstance(client._misc_task, asyncio.Task) and not client._misc_task.done()
                assert isinstance(client._disconnected, asyncio.Future) and not client._disconnected.done()
            assert client._misc_task.done() and client._disconnected.done()
            resumed.append(connection.resumed)
    assert resumed == [False, True]


async def test_a_socket_that_closes_while_a_write_is_due_leaves_no_traceback(caplog):
    """As when a node and its broker stop together."""
    broker = Broker(Address("127.0.0.1", free_port()))
    async with own_broker(broker.address.port):
        connection = adapter.Connection(broker, "one", print, durable=False, keepalive=15)
        async with connection.open():
            connection._paho.publish("t", b"last words")
            connection._paho._loop_rc_handle(7)  # what paho does when it reads that the broker has gone
            await asyncio.wait([connection.ended])
    assert not [record for record in caplog.records if record.name == "asyncio"]


def test_no_other_file_reaches_into_aiomqtt():
    files = Path(adapter.__file__).parent.glob("*.py")
    assert [file.name for file in files if re.search(r"(client|paho)\._", file.read_text())] == [
        "connection.py"
    ]
