import asyncio
import gc
import os
import random
from asyncio.proactor_events import BaseProactorEventLoop
from contextlib import asynccontextmanager, closing
from types import SimpleNamespace
from unittest import mock

import aiomqtt
import pytest
from deployed import free_port, until

from fieldmesh.model.errors import InputError, RunError
from fieldmesh.runner.fleet.broker import own_broker
from fieldmesh.transport.broker import Session, probe
from fieldmesh.transport.carrier import SEND_BUFFER_BYTES, Address, Broker, Topics
from fieldmesh.transport.endpoint import Endpoint
from fieldmesh.transport.mqtt import MqttCarrier


@pytest.fixture
def nowhere():
    return Broker(Address("127.0.0.1", free_port()))


@pytest.fixture
async def broker(nowhere):
    async with own_broker(nowhere.address.port):
        yield nowhere


@asynccontextmanager
async def running(*jobs):
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


@asynccontextmanager
async def session(broker, name, topics=(), **options):
    made, got, faults = Session(broker, name, topics, longest_pause=0.2, **options), [], []
    async with running(made.run(got.append, lambda: None, lambda *fault: faults.append(fault))) as [task]:
        yield SimpleNamespace(session=made, got=got, faults=faults, task=task)


async def test_a_session_waits_for_the_broker_and_subscribes_again_after_its_restart(nowhere):
    async with session(nowhere, "one", ["t"]) as one:
        await until(lambda: one.faults)
        for payload in (b"before", b"after"):
            async with own_broker(nowhere.address.port):
                await until(lambda: one.session.online)
                assert one.session.publish("t", payload)
                await until(lambda sent=payload: sent in [message.payload for message in one.got])
            await until(lambda: not one.session.online)
    assert {"cannot reach the broker", "broker lost"} == {event for event, _, _ in one.faults}


async def test_nothing_queues_without_bound(broker):
    async with session(broker, "one", ["t"]) as one:
        await until(lambda: one.session.online)
        for number in range(200):
            one.session.publish("t", b"%d" % number)
        await until(lambda: len(one.got) == 200)
        clients = [each for each in gc.get_objects() if isinstance(each, aiomqtt.Client)]
        assert clients and not any(len(client.messages) for client in clients)
        taken = [one.session.publish("unread", bytes(1 << 20)) for _ in range(40)]
        assert sum(taken) == SEND_BUFFER_BYTES >> 20


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="counts open files through /proc")
async def test_cancelling_at_any_moment_of_connecting_leaves_no_task_and_no_socket(broker, caplog):
    accepted = []
    async with await asyncio.start_server(lambda _, writer: accepted.append(writer), "127.0.0.1", 0) as mute:
        gc.collect()
        before = asyncio.all_tasks(), len(os.listdir("/proc/self/fd"))
        for target in (broker, Broker(Address(*mute.sockets[0].getsockname()))):
            for turns in (0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144, 500):
                async with session(target, "one", ["t"]):
                    for _ in range(turns):
                        await asyncio.sleep(0)
                assert asyncio.all_tasks() - before[0] <= {
                    t for t in asyncio.all_tasks() if "accept" in repr(t)
                }

        def all_closed():
            while accepted:
                accepted.pop().close()
            return len(os.listdir("/proc/self/fd")) <= before[1]

        await until(all_closed)
    gc.collect()
    assert not [record for record in caplog.records if record.name == "asyncio"]


@pytest.mark.parametrize("topics", [[], ["t"]])
async def test_a_broker_that_accepts_and_hangs_up_at_once_is_tried_again(caplog, topics):
    async def accept(reader, writer):
        with closing(writer):
            await reader.read(1000)
            writer.write(b"\x20\x02\x00\x00")  # CONNACK

    async with await asyncio.start_server(accept, "127.0.0.1", 0) as rude:
        target = Broker(Address(*rude.sockets[0].getsockname()))
        async with session(target, "one", topics) as one:
            await until(lambda: len(one.faults) >= 3)
    gc.collect()
    assert not [record for record in caplog.records if record.name == "asyncio"]


async def test_links_get_past_the_brokers_limits_on_queue_and_packet(broker):
    payloads = [*(b"%d" % number for number in range(3000)), random.Random(1).randbytes(3_000_000)]
    names, got = {0: "a", 1: "b"}, []
    ends = [
        Endpoint(me, {1 - me: names[1 - me]}, b"model", 60, take=got.append, request=None, complain=print)
        for me in names
    ]
    carriers = [MqttCarrier(names[me], {names[1 - me]}, broker, Topics("test"), 60) for me in names]
    sizes, send = [], carriers[0].send

    def lossy(peer, frame):  # as Mosquitto is, once its queue is full
        sizes.append(len(frame))
        if sum(size > 1000 for size in sizes) != 2 or len(frame) <= 1000:
            send(peer, frame)

    carriers[0].send = lossy
    async with running(*(end.run(carrier) for end, carrier in zip(ends, carriers, strict=True))):
        for payload in payloads:
            ends[0].send([1], payload)
        await until(lambda: len(got) >= len(payloads))
        assert [arrival.payload for arrival in got] == payloads
    assert max(sizes) < 2_000_000 and len(sizes) < 1000


async def test_a_broker_that_is_not_there_is_named(nowhere):
    with pytest.raises(RunError, match=f"Cannot reach the broker at {nowhere.address}: Connection refused"):
        await probe(nowhere, "one")


def test_on_the_default_loop_of_windows_the_error_says_which_to_use(nowhere):
    proactor = mock.patch("asyncio.get_running_loop", return_value=mock.Mock(spec=BaseProactorEventLoop))
    with proactor, pytest.raises(InputError, match="SelectorEventLoop"):
        Session(nowhere, "one", [])


async def test_a_long_result_arrives_over_a_slow_line_and_no_twin_is_blamed(broker):
    async def carry(reader, writer):
        with closing(writer):
            while data := await reader.read(800):
                writer.write(data)
                await asyncio.sleep(len(data) / 8000)  # 64 kbit/s

    async def line(near_reader, near_writer):
        far_reader, far_writer = await asyncio.open_connection(*broker.address)
        await asyncio.gather(
            carry(near_reader, far_writer), carry(far_reader, near_writer), return_exceptions=True
        )

    async with await asyncio.start_server(line, "127.0.0.1", 0) as server:
        slow = Broker(Address(*server.sockets[0].getsockname()))
        async with session(broker, "reader", ["t"]) as reader, session(slow, "node", qos=1) as node:
            await until(lambda: reader.session.online and node.session.online)
            node.session.publish("t", bytes(118_000), retained=True)
            await until(lambda: not node.session._outbox)
            for newer in (bytes(118_000), b"the newest"):  # which must not pile up behind it
                node.session.publish("t", newer, retained=True)
            await until(lambda: len(reader.got) == 2, pause=0.2)
    assert [len(message.payload) for message in reader.got] == [118_000, 10] and not node.faults
