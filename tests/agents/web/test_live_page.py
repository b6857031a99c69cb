"""The page that a node serves, in a browser. The nodes run on a thread, since Playwright takes this one's loop."""

import asyncio
import random
import re
import threading
import time
import urllib.request
from contextlib import contextmanager
from datetime import datetime

import numpy as np
import pytest
from browsing import MARKUP, PHONE
from deployed import AGENTS, POSITIONS, set_on_fire, until
from PIL import Image
from time_logs import HOUR, NOISE, START
from time_oracle import TERMS

from fieldmesh.agents import Node
from fieldmesh.agents.web.server import Routes
from fieldmesh.agents.web.view import NodeView


@contextmanager
def running(folder, browser, **options):
    """The nodes by id, and a function that stops one. Pages close first, or they would log their node's end."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    def call(job):
        return asyncio.run_coroutine_threadsafe(job, loop).result()

    nodes = {agent: call(Node(folder / agent, **options).__aenter__()) for agent in AGENTS}
    try:
        yield nodes, lambda agent: call(nodes[agent].__aexit__(None))
    finally:
        for context in browser.contexts:
            context.close()
        for node in nodes.values():
            call(node.__aexit__(None))
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def test_it_follows_a_new_reading_and_shows_a_dead_gateway_and_then_its_own_nodes_end(site, browser, visit):
    folder, url = site(live={"every": 0.5}, data={"unit": MARKUP}, suspects={"leave_out": False})
    with running(folder, browser) as (nodes, stop):
        viewer = visit(url)
        page = viewer.page
        page.locator("#subtitle", has_text="From 6 sensors").wait_for()
        assert viewer.text("#badge").startswith("Live") and MARKUP in viewer.text("#title")
        assert viewer.hover(0.5, 0.5)["mean"] < 4

        nodes["b"].observe("b1", [500.0] * 9)
        page.locator("#readout", has_text=re.compile(r"^\d{3}")).wait_for()
        assert viewer.readout()["mean"] > 100
        page.locator("#series-title", has_text="Recent estimates").wait_for()

        parts = ("#map", "#series", "#warnings-part", "#find", "#gateways")
        before = viewer.boxes(*parts)
        stop("c")
        page.locator("#gateways li.bad", has_text="not reached").wait_for()
        page.locator("#troubled", has_text="2 cut off").wait_for()
        assert "partial" in viewer.text("#subtitle") and viewer.text("#gateways li.bad b") == "c"
        page.locator("#gateways li.bad .strip i").nth(1).wait_for()  # a run with it, and one without
        viewer.find("a2")
        assert "It read 2.06" in viewer.text("#sensor") and viewer.text("#series-title").startswith(
            "Sensor a2"
        )
        assert not viewer.errors

        stop("a")
        page.locator("#alarm", has_text="The node does not answer. This map is stale").wait_for()
        assert viewer.text("#badge") == "Offline" and viewer.boxes(*parts) == before  # nothing has moved
        assert page.locator("#gateways span").all_inner_texts() == ["unknown"] * 3
    assert all("Failed to load resource" in error for error in viewer.errors), viewer.errors
    viewer.errors.clear()  # the browser logs each request to the node that has stopped


def test_it_says_when_there_is_no_map_and_when_the_map_is_stale(site, browser, visit, monkeypatch):
    folder, url = site(readings={}, live={"every": 0.5})
    with running(folder, browser) as (nodes, _):
        viewer = visit(url)
        viewer.page.locator("#alarm", has_text="There is no map yet").wait_for()
        nodes["a"].observe("a1", [1.0, 2.0])
        viewer.page.locator("#badge", has_text="Live").wait_for()
        assert not viewer.page.locator("#alarm").is_visible()
        monkeypatch.setattr(NodeView, "stale_after", 0.0)
        viewer.page.locator("#alarm", has_text="The map is stale").wait_for()


def test_on_sharing_nodes_it_shows_all_readings_and_follows_sensors_that_come_and_go(site, browser, visit):
    folder, url = site(network={"consensus": "share"}, live={"every": 0.5})
    with running(folder, browser) as (nodes, _):
        viewer = visit(url)
        page = viewer.page
        page.locator("#subtitle", has_text="From 6 sensors").wait_for()
        about = viewer.find
        assert "It read 0.4375" in about("c1")
        nodes["a"].remove_sensor("a1")  # which moves all others up a row
        nodes["c"].move_sensor("c2", [9, 3])
        nodes["b"].add_sensor("b3", [3, 8])
        nodes["b"].observe("b3", 7.5)
        page.locator("#gateways", has_text="up, 3 sensors").wait_for()
        page.locator("#troubled", has_text="1 silent:c2").wait_for()
        page.locator("#subtitle", has_text="From 5 sensors").wait_for()
        assert (
            "It read 0.4375" in about("c1") and "At x 9, y 3." in about("c2") and "No sensor" in about("a1")
        )
        nodes["c"].observe("c2", 1.5)
        page.locator("#subtitle", has_text="From 6 sensors").wait_for()
        assert "No sensor" in viewer.text("#sensor")  # also after a new estimate
        assert "It read 7.5" in about("b3") and viewer.hover(0.5, 0.15)["y"] > 6


@contextmanager
def measuring(nodes, values):
    """Sends these readings again and again."""
    done = threading.Event()

    def send():
        while not done.wait(0.2):
            for sensor, value in values.items():
                nodes[sensor[0]].observe(sensor, value if value < 0 else value + random.random() / 10)

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def test_it_says_how_each_sensor_errs_and_leaves_a_gap_where_readings_stopped(site, browser, visit):
    folder, url = site(None, live={"every": 0.4, "window": 1.2}, data={"unit": "°C"})
    sound = {"a1": 20.0, "a2": 20.2, "b1": 20.4}
    with running(folder, browser) as (nodes, _):
        with measuring(nodes, sound | {"b2": 20.3, "c1": 20.1}):
            viewer = visit(url)
            page = viewer.page
            page.locator("#subtitle", has_text="From 5 sensors").wait_for()
            silent = "c2: It has sent no reading. At x 4.5, y 1.5. On gateway c."
            page.locator("#troubled", has_text=silent).wait_for()
        stopped = time.time()
        page.locator("#alarm", has_text="Check that the sensors are on and sending").wait_for()
        with measuring(nodes, sound | {"b2": -999.0}):
            page.locator("#subtitle", has_text="From 3 sensors").wait_for()
            page.locator("#troubled", has_text="b2: It sends impossible values").wait_for()
            told = viewer.find("b2")
            assert (
                "stay at its own gateway" not in told and "For the operator: If the values are real" in told
            )
            told = viewer.find("c1")
            heard = datetime.fromisoformat(re.search("last heard about (.*?) UTC", told)[1] + "Z").timestamp()
            assert heard < stopped + 1 and "On gateway c" in told and "Check its battery" in told
            viewer.find("")
            chart = viewer.image("#series")[:-30]
    drawn = np.flatnonzero((chart[..., 2] - chart[..., 0]).max(axis=0) > 15)  # columns with line or band
    assert np.diff(drawn).max() > 10


def test_it_slides_into_the_past_and_its_charts_outlast_a_restart(site, browser, visit):
    folder, url = site(live={"every": 0.4}, suspects={"leave_out": False})
    with running(folder, browser) as (nodes, _):
        viewer = visit(url, **PHONE)
        page = viewer.page
        page.locator("#subtitle", has_text="From 6 sensors").wait_for()
        page.locator("#past:not([min='0'])").wait_for()
        assert viewer.boxes("#past")[0]["width"] > 150
        served, then = page.request.get(f"{url}/api/field?at=2,0").json(), time.time()
        nodes["b"].observe("b1", [500.0] * 9)
        viewer.find("b1")
        page.locator("#readout", has_text=re.compile(r"^\d{3}")).wait_for()
    with running(folder, browser):
        viewer = visit(url)
        page = viewer.page
        page.locator("#subtitle", has_text="From 6 sensors").wait_for()
        viewer.find("b1")
        assert float(viewer.read_chart(0.06).split()[0]) < 4 and viewer.hover(0.5, 0.7)["mean"] > 100
        page.locator("#past").press("Home")
        page.locator("#badge", has_text=re.compile("Past · .* ago")).wait_for()
        assert viewer.hover(0.5, 0.71)["mean"] < 4
        page.click("#now")
        page.locator("#badge", has_text="Live").wait_for()
        page.fill("#past-time", "2001-01-01T12:00")  # which is before the first map, and so gives that
        page.locator("#badge", has_text="Past").wait_for()
        page.locator("#past").press("End")
        page.locator("#badge", has_text="Live").wait_for()
        assert viewer.hover(0.5, 0.7)["mean"] > 100
        again = page.request.get(f"{url}/api/field?at=2,0&time={then}").json()
        assert again["points"][0] == pytest.approx(served["points"][0], abs=1e-6)


def test_on_a_phone_with_a_slow_link_the_map_comes_first_and_the_plan_only_once(
    site, browser, visit, tmp_path, monkeypatch
):
    seen, floor_plan = threading.Event(), Routes._floor_plan

    async def held_back(*request):
        await until(seen.is_set)
        return await floor_plan(*request)

    monkeypatch.setattr(Routes, "_floor_plan", held_back)
    noise = np.random.default_rng(1).integers(200, 256, (200, 200, 3), np.uint8)
    Image.fromarray(noise).save(tmp_path / "plan.png")
    folder, url = site(live={"every": 0.5}, web={"plan": "plan.png", "corners": [[-1, -1], [6, 3]]})
    with running(folder, browser):
        viewer = visit(url, bits_a_second=500_000, **PHONE)
        page = viewer.page
        page.locator("#background-sign", has_text="Loading the floor plan").wait_for()
        assert viewer.text("#badge").startswith("Live") and "From 6 sensors" in viewer.text("#subtitle")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        before = viewer.image()
        seen.set()
        page.locator("#background-sign").wait_for(state="hidden")
        with page.expect_response("**/api/scene") as scene:
            pass
        assert int(scene.value.headers["content-length"]) < 80_000 and (viewer.image() != before).mean() > 0.1
        assert len([address for address in viewer.requests if "api/plan" in address]) == 1


def test_with_time_it_shows_the_present_step_with_its_own_readings_and_the_forecast(site, browser, visit):
    sections = {"time": {"step": "1h", "ahead": "2h", "terms": TERMS}, "noise": {"variance": NOISE}}
    folder, url = site(None, kernel=None, network={"consensus": "share"}, live={"every": 0.5}, **sections)
    with running(folder, browser, clock=lambda: START + 2.5 * HOUR) as (nodes, _):
        for place, sensor in enumerate(POSITIONS):
            for hour in range(3):
                nodes[sensor[0]].observe(sensor, 10 + hour + place / 8, START + hour * HOUR + 60)
        viewer = visit(url)
        page = viewer.page
        page.locator("#subtitle", has_text="From 6 sensors, 2021-03-01 02:00 to 03:00 UTC").wait_for()
        viewer.find("c2")
        page.locator("#sensor", has_text="It read 12.6").wait_for()
        assert "forecast" in viewer.text("#series-key")
        page.fill("#time", "2")
        assert viewer.text("#time-label") == "Forecast for 2021-03-01 04:00 UTC"
        seen = viewer.hover(0.4, 0.4)
        answer = page.request.get(f"{url}/api/field?at={seen['x']},{seen['y']}&ahead=2h").json()
        assert answer["span"][0] == "2021-03-01T04:00:00Z"
        assert seen["std"] == pytest.approx(answer["points"][0]["std"], rel=0.01)
        assert page.request.get(f"{url}/field.png").ok
        past = page.request.get(f"{url}/api/scene?time={START + 2.5 * HOUR}").json()
        assert past["times"] == [START + 2 * HOUR]


def test_the_page_and_the_metrics_show_an_event_while_it_lasts(site, browser, visit):
    folder, url = site(live={"every": 0.5}, data={"valid_range": [-20, 60]})
    with running(folder, browser) as (nodes, _):
        page = visit(url).page
        set_on_fire(nodes["c"])
        page.locator("#events", has_text="Several sensors see something unusual").wait_for()
        assert page.locator("#events button").all_inner_texts() == ["c1", "c2"]
        with urllib.request.urlopen(f"{url}/metrics") as answer:
            metrics = answer.read().decode()
        assert "fieldmesh_events 1.0" in metrics and 'fieldmesh_sensor_in_event{sensor="c2"} 1.0' in metrics
        for sensor in ("c1", "c2"):
            nodes["c"].observe(sensor, 1.0)
        page.locator("#events li").wait_for(state="detached")


def test_it_asks_the_node_where_to_add_sensors_only_when_told_to(site, browser, visit):
    folder, url = site()
    with running(folder, browser):
        viewer = visit(url)
        viewer.page.locator("#subtitle", has_text="From 6 sensors").wait_for()
        assert not [address for address in viewer.requests if "api/placement" in address]
        viewer.page.check("#show-advice")
        viewer.page.locator("#advice", has_text="Add 5").wait_for()
