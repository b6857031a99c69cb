import asyncio
import io
import ssl
import sys
import time
import tracemalloc
from collections import Counter

import aiohttp
import pytest
from deployed import FIELDMESH, POINTS, expected, make, nodes, plus, settled, until
from PIL import Image

from fieldmesh.agents import Node
from fieldmesh.agents.web.guard import Guard
from fieldmesh.agents.web.settings import WebSettings
from fieldmesh.agents.web.view import NodeView
from fieldmesh.model import InputError, RunError, limits
from fieldmesh.runner.deploy.credentials import Authority
from fieldmesh.transport.carrier import Address

AT = [("at", f"{x},{y}") for x, y in POINTS]
TOKEN = "0123456789abcdef0123"


def connect(url):
    return asyncio.open_connection(*Address.parse(url.partition("//")[2]))


async def test_the_field_is_what_a_query_prints_and_counts_a_new_reading(site, http):
    folder, url = site()
    async with nodes(folder) as (a, *_):
        await settled(a)
        a.observe("a1", 9.0)
        served = await http.get(f"{url}/api/field", params=AT)
        points = [word for _, point in AT for word in ("--at", point)]
        query = await asyncio.create_subprocess_exec(
            *FIELDMESH, "query", folder / "a", "--json", *points, stdout=-1
        )
        assert await served.read() == (await query.communicate())[0]
        assert [point["mean"] for point in (await served.json())["points"]] == pytest.approx(
            expected(plus(a1=[9])).mean
        )


async def test_health_is_503_until_the_node_can_answer_and_the_picture_follows_the_estimate(site, http):
    folder, url = site(readings={})
    async with nodes(folder) as (a, *_):
        await until(lambda: a.health().state == "failed")
        for route in ("/api/health", "/field.png", "/api/field?at=1,1"):
            assert (await http.get(url + route)).status == 503
        pictures = []
        for value in (1.0, 30.0):
            before = (await (await http.get(f"{url}/api/status")).json())["estimate"]
            a.observe("a1", value)
            a.observe("a2", 2.0)
            await settled(a)
            while (await (await http.get(f"{url}/api/status")).json())["estimate"] == before:
                await asyncio.sleep(0.1)
            pictures.append(await (await http.get(f"{url}/field.png")).read())
        health = await http.get(f"{url}/api/health")
        assert (health.status, (await health.json())["agent"]) == (200, "a")
    assert pictures[0] != pictures[1] and Image.open(io.BytesIO(pictures[1])).format == "PNG"


async def test_a_stale_field_is_neither_a_picture_nor_a_metric(site, http, monkeypatch):
    folder, url = site()

    async def graphed():
        return "fieldmesh_field_mean" in await (await http.get(f"{url}/metrics")).text()

    async with nodes(folder):
        await until(graphed, 0.1)
        monkeypatch.setattr(NodeView, "stale_after", 0.0)
        picture = await http.get(f"{url}/field.png")
        assert picture.status == 503 and "stale" in await picture.text() and not await graphed()


async def test_a_failure_is_told_until_there_is_a_new_map_and_is_no_error_to_the_page(site, http):
    now = time.time()
    folder, url = site(None, live={"every": 600, "window": 60})

    async def status():
        return await (await http.get(f"{url}/api/status")).json()

    async def is_live():
        return not (await status())["stale"]

    async with nodes(folder, clock=lambda: now) as (a, *_):
        a.observe("a1", 1.0, now - 30)
        await settled(a)
        await until(is_live)
        with pytest.raises(RunError, match="no sensor has a reading"):
            await a.renew(now + 45)
        assert (await http.get(f"{url}/api/scene")).status == 204  # for a page that has yet to hear of it
        a._lifecycle.host.outcome = None  # as while the next try is under way
        assert (await status())["stale"]["code"] == "estimate_failed"
        await a._answers._renew(now, everyone=True)
        await until(is_live)
        assert (await http.get(f"{url}/api/scene")).status == 200


async def test_bad_requests_get_a_4xx_with_the_cause(site, http):
    folder, url = site()
    cases = [
        ("GET", "/api/field", {}, 400, "Give at=x,y"),
        ("GET", "/api/field?at=1", {}, 400, "at=1: a point of this network is the numbers x,y"),
        ("GET", "/api/field?at=1,two", {}, 400, "the numbers x,y"),
        ("GET", "/api/field?at=1,nan", {}, 400, "finite"),
        ("GET", "/api/field?at=1,1&fresh=1", {}, 400, 'no parameter "fresh"'),
        ("GET", "/api/field?" + "at=1,1&" * (limits.WEB_POINTS + 1), {}, 400, "past the limit"),
        ("GET", "/api/field?at=" + "1" * limits.WEB_LINE_BYTES, {}, 400, "more than"),
        ("GET", "/api/field?at=1,1&ahead=soon", {}, 400, "no length of time"),
        ("GET", "/api/field?at=1,1&ahead=1h", {}, 400, "a forecast needs [time]"),
        ("GET", "/api/field?at=1,1&time=noon", {}, 400, "write a time such as"),
        ("GET", "/api/field?at=1,1&time=2001-01-01", {}, 400, "its history begins at"),
        ("GET", "/api/scene?time=1&time=2", {}, 400, "time only once"),
        ("GET", "/api/plan", {}, 404, "no web.plan"),
        ("GET", "/node.toml", {}, 404, "/api/health"),
        ("GET", "/", {"headers": {"Host": "maps.example"}}, 400, "web.hosts"),
        ("GET", "/", {"data": b"x"}, 413, "no body"),
        ("POST", "/api/field", {"data": b"x"}, 405, "only reads"),
    ]
    async with nodes(folder, "a"):
        for method, route, options, status, cause in cases:
            answer = await http.request(method, url + route, **options)
            assert (answer.status, cause in (await answer.text()).replace('\\"', '"')) == (status, True), (
                route[:40]
            )
        page = await http.head(url, headers={"Host": "localhost:9"})
        policy = page.headers["Content-Security-Policy"]
        assert page.status == 200 and "default-src 'none'" in policy and "unsafe" not in policy


@pytest.fixture
def secured(tmp_path):
    authority = Authority.create()
    pair = authority.issue("a", 1, "gateway.example")
    for name, content in {"web.pem": pair.certificate, "web.key": pair.key, "token": TOKEN.encode()}.items():
        (tmp_path / name).write_bytes(content)
        (tmp_path / name).chmod(0o600)
    trust = ssl.create_default_context(cadata=authority.pair.certificate.decode())
    return {"certificate": "web.pem", "key": "web.key", "token_file": "token"}, trust


async def test_with_tls_and_a_token_a_missing_token_gets_nothing(site, http, secured):
    folder, url = site(web=secured[0])
    options = {"ssl": secured[1], "server_hostname": "gateway.example"}

    async def get(route, **headers):
        return await http.get(url.replace("http", "https") + route, headers=headers, **options)

    async with nodes(folder, "a"):
        refusals = set()
        for route in (
            "/",
            "/api/field?at=1,1",
            "/api/health",
            "/api/scene",
            "/api/status",
            "/field.png",
            "/metrics",
            "/x",
        ):
            for headers in ({}, {"Authorization": f"Bearer {TOKEN}x"}, {"Authorization": "Basic ü"}):
                answer = await get(route, **headers)
                refusals.add((answer.status, await answer.text()))
        assert len(refusals) == 1 and refusals.pop()[0] == 401
        as_password = "Basic bWU6MDEyMzQ1Njc4OWFiY2RlZjAxMjM="
        assert (await get("/", Authorization=as_password, Host="gateway.example")).status == 200
        assert (await get("/metrics", Authorization=f"Bearer {TOKEN}")).status == 200


@pytest.mark.parametrize(
    ("without", "named"), [({"token_file"}, "web.token_file"), ({"certificate", "key"}, "web.key")]
)
def test_beyond_loopback_it_needs_tls_and_a_token(tmp_path, secured, without, named):
    """The guard decides this before any socket is opened."""
    given = {key: path for key, path in secured[0].items() if key not in without}
    with pytest.raises(InputError, match=f"not on loopback.*{named}"):
        Guard(WebSettings(**given), Address("0.0.0.0", 8080), tmp_path)


def test_deploy_refuses_a_server_beyond_loopback_with_no_tls(tmp_path):
    with pytest.raises(InputError, match="not on loopback"):
        make(tmp_path, web={"listen": "0.0.0.0:8080"})


async def test_a_taken_port_and_a_missing_extra_are_named(site, monkeypatch):
    folder, url = site()
    async with await asyncio.start_server(print, *Address.parse(url.partition("//")[2])):
        with pytest.raises(RunError, match=r"web\.listen.*in use"):
            await Node(folder / "a").__aenter__()
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    with pytest.raises(InputError, match=r"web\.listen needs aiohttp.*fieldmesh\[web\]"):
        await Node(folder / "a").__aenter__()


async def test_clients_that_stall_are_dropped_and_shut_nobody_out(site, http, monkeypatch):
    monkeypatch.setattr(limits, "WEB_CONNECTIONS", 8)
    folder, url = site()
    async with nodes(folder) as (a, *_):
        stalled = [await connect(url) for _ in range(30)]
        for number, (_, writer) in enumerate(stalled):  # half never finish asking, and half never read
            writer.write(b"GET / HTTP/1.1\r\nHost: localhost\r\n" + b"\r\n" * (number % 2))
        await settled(a)
        assert (await http.get(f"{url}/api/health")).status == 200
        monkeypatch.setattr(limits, "WEB_IDLE", 0.1)
        async with asyncio.timeout(30):
            await asyncio.gather(*(reader.read() for reader, _ in stalled), return_exceptions=True)
        for _, writer in stalled:
            writer.close()


async def test_under_load_the_node_keeps_its_schedule_and_its_memory(site):
    """It neither skips estimates for the requests, nor makes one for each."""
    folder, url = site(live={"every": 0.25})
    statuses = Counter()

    async def ask(session, route):
        while True:
            async with session.get(url + route) as answer:
                statuses[answer.status] += len(await answer.read()) > 0
            await asyncio.sleep(0.01)

    async def held_after(estimates):
        goal = a.health().epoch + estimates
        await until(lambda: a.health().epoch >= goal and sum(statuses.values()) > 40 * goal)
        return (
            tracemalloc.take_snapshot()
            .filter_traces([tracemalloc.Filter(True, "*/agents/*")])
            .statistics("filename")
        )

    async with nodes(folder) as (a, *_), aiohttp.ClientSession() as session:
        await settled(a)
        routes = [*["/api/field?at=1,1"] * 4, "/api/scene", "/api/status", "/metrics", "/"]
        load = [asyncio.create_task(ask(session, route)) for route in routes]
        tracemalloc.start()
        try:
            early, late = [sum(part.size for part in await held_after(count)) for count in (3, 8)]
        finally:
            tracemalloc.stop()
        began, first = time.monotonic(), a.health().epoch
        for _ in range(100):
            a.observe("a1", 1.0)
            await asyncio.sleep(0.01)
        assert a.health().epoch - first <= 2 * (time.monotonic() - began) / 0.25 + 3
        assert not [task for task in load if task.done()]
        for task in load:
            task.cancel()
        await asyncio.gather(*load, return_exceptions=True)
    assert late < early + 1_000_000 and statuses.keys() <= {200, 429} and statuses[200] > 100


async def test_a_flood_on_one_route_is_slowed_and_leaves_the_others(site, http, monkeypatch):
    monkeypatch.setattr(limits, "WEB_RATE", 0.4)
    folder, url = site()
    async with nodes(folder, "a"):
        assert (await http.head(url)).status == 200
        began = time.monotonic()
        answers = await asyncio.gather(*(http.head(url) for _ in range(9)))
        refused = [answer for answer in answers if answer.status == 429]
        assert len(refused) >= 6 and refused[0].headers["Retry-After"]
        assert time.monotonic() - began >= 0.25
        assert (await http.get(f"{url}/metrics")).status == 200
