"""Areas, advice, tracks and references, on the page and in the picture; and the page on paper."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from browsing import MARKUP

from fieldmesh.model import limits
from fieldmesh.model.settings import CalibrationSettings
from fieldmesh.runner import estimate
from fieldmesh.runner.scene import page, scene_of
from fieldmesh.views.backdrop import Backdrop
from fieldmesh.views.overlays import Lines
from fieldmesh.views.page import page_content
from fieldmesh.views.pictures import draw

shapely = pytest.importorskip("shapely")
AREAS = {
    MARKUP: shapely.box(0, 0, 6, 8) - shapely.box(1, 5, 3, 7),
    "east": shapely.box(6, 0, 12, 3) | shapely.box(6, 5, 12, 8),
}
TERM = {"space": "wendland", "support": 8.0, "variance": 9.0, "time": "exponential", "scale": 600.0}
COMMON = {"noise": {"variance": 0.1}, "network": {"agents": 1}, "suspects": {"leave_out": False}}


def opened(visit, folder, content):
    (folder / "page.html").write_bytes(content)
    return visit(folder / "page.html")


def table(viewer, name):
    return [row.locator("td").all_inner_texts() for row in viewer.page.locator(f"#{name} tr").all()[1:]]


@pytest.fixture(scope="module")
def positions(lopsided):
    return np.column_stack([lopsided["x"], lopsided["y"]])


@pytest.fixture(scope="module")
def over_time(positions, lopsided):
    """Four steps, in two periods."""
    predict = {"grid": [7, 5], "areas": AREAS, "period": 120}
    readings, time = lopsided["value"][:, None] + np.arange(4), {"step": 60, "terms": [TERM]}
    return estimate(positions, readings, times=60.0 * np.arange(4), time=time, predict=predict, **COMMON)


def test_areas_and_advice_are_as_in_the_tables_also_on_paper(visit, positions, lopsided, tmp_path):
    kernel = {"family": "exponential", "variance": 0.3, "length": 2.0}
    predict = {"grid": [13, 9], "areas": AREAS, "threshold": 15.5}
    result = estimate(
        positions, lopsided["value"], kernel=kernel, transform={"scale": "log"}, predict=predict, **COMMON
    )
    advice = [result.fitted.to_add(2), result.fitted.to_spare(1)]
    viewer = opened(visit, tmp_path, page(result, Backdrop(), advice))
    areas, rows = result.areas, table(viewer, "areas")
    assert [row[0] for row in rows] == list(AREAS)
    shown = [[float(number) for number in re.findall(r"[\d.]+", " ".join(row[1:]))] for row in rows]
    np.testing.assert_allclose(np.array(shown)[:, :3].T, [areas.mean, areas.lower, areas.upper], atol=0.051)
    np.testing.assert_allclose(np.array(shown)[:, 3], 100 * areas.chance_above, atol=0.51)
    assert f"Area east: its mean is {areas.mean[1]:.4g}" in viewer.hover(0.7, 0.3)["text"]
    for hole in ((0.7, 0.5), (0.19, 0.31)):
        assert "Area" not in viewer.hover(*hole)["text"]

    steps = table(viewer, "advice")
    assert [row[0] for row in steps] == ["Add 1", "Add 2", "Spare 1"]
    assert steps[0][1] == "{:g}, {:g}".format(*advice[0].sites.coordinates[0])
    assert steps[1][3] == f"{advice[0].variance[2] / advice[0].variance[0]:.1%}"
    accent = np.array([0x25, 0x53, 0xB8])
    assert (viewer.image() == accent).all(axis=2).sum() > 300
    viewer.page.uncheck("#show-advice")
    assert (viewer.image() == accent).all(axis=2).sum() < 30

    viewer.page.evaluate("dispatchEvent(new Event('beforeprint'))")
    viewer.page.emulate_media(media="print")
    assert not viewer.page.locator("#controls").is_visible() and viewer.page.locator("#areas").is_visible()
    stage, drawn = viewer.boxes("#map")[0], viewer.page.evaluate("[map.width, map.height]")
    # A4 and Letter hold it.
    assert drawn == [3 * stage["width"], 3 * stage["height"]] and stage["width"] < 700


def test_each_step_shows_the_areas_of_its_period(visit, over_time, tmp_path):
    viewer = opened(visit, tmp_path, page(over_time, Backdrop()))
    for step, period in ((1, 0), (2, 1)):
        viewer.page.fill("#time", str(step))
        means = [float(row[1]) for row in table(viewer, "areas")]
        assert means == pytest.approx(over_time.areas.mean.reshape(2, 2)[period], abs=0.051)
        assert f"00:0{2 * period} UTC" in viewer.text("#areas-note")


@pytest.fixture(scope="module")
def fleet(over_time):
    """As if sensor 0 had driven east along y = 5 during the first three steps, and sensor 1 were a reference."""
    data, way = over_time.data, np.linspace(0, 1, 61)[:-1]
    others = data.sensor > 0
    data = replace(
        data,
        sensor=np.append(np.zeros(60, int), data.sensor[others]),
        value=np.append(np.full(60, 15.0), data.value[others]),
        time=np.append(180 * way[::-1], data.time[others]),
        position=np.vstack(
            [np.column_stack([12 * way[::-1], np.full(60, 5.0)]), data.places.coordinates[others]]
        ),
    )
    model = over_time.model.model_copy(update={"calibration": CalibrationSettings(references=("1",))})
    return replace(over_time, data=data, model=model, areas=None)


def test_a_moving_sensor_stands_where_it_was_in_each_step_and_its_track_picks_it(visit, fleet, tmp_path):
    viewer = opened(visit, tmp_path, page(fleet, Backdrop()))
    assert "reference" in viewer.text("#key") and viewer.find("1").startswith("Reference 1")
    for step, east in ((0, 2), (2, 10)):
        viewer.page.fill("#time", str(step))
        assert "It moves" in viewer.find("0")
        seen = viewer.readout()
        assert seen["x"] == east and "Sensor 0" in seen["text"]
    viewer.page.fill("#time", "0")
    viewer.page.fill("#find", "2")
    viewer.page.press("#find", "Enter")
    viewer.page.click("#zoom-all")
    viewer.page.mouse.click(*viewer.pixel(0.5, 0.415))
    assert viewer.text("#sensor").startswith("Sensor 0")


def test_the_picture_has_the_track_and_the_references(fleet):
    panels = draw(scene_of(fleet)).axes
    (track,) = [line.get_xydata() for line in panels[0].lines if line.get_label() == "tracks"]
    np.testing.assert_allclose(track[2:], [[0.2 * at, 5] for at in range(60)])
    first, last = ({each.get_label(): each.get_offsets() for each in panels[at].collections} for at in (0, 3))
    assert first["references"].tolist() == [fleet.data.sites.coordinates[1].tolist()]
    assert first["sensors"][0].tolist() == [2, 5] and len(last["sensors"]) == len(first["sensors"]) - 1


def test_a_track_breaks_where_its_sensor_jumps():
    places = np.column_stack([[0, 1, 2, 3, 50, 51, 52, 53.0], np.zeros(8)])
    lines = Lines.of_tracks(np.array([0] * 6 + [1] * 2), places, np.zeros(8))
    assert np.diff(lines.line).tolist() == [0, 0, 0, 1, 0, 1, 0]


def test_long_tracks_are_thinned_to_fit_and_skip_no_corners(fleet):
    size = 600_000
    places = np.cumsum(np.random.RandomState(0).choice([-1.0, 1.0], (size, 2)), axis=0) % 300
    tracks = Lines.of_tracks(np.arange(size) // 100_000, places, np.zeros(size))
    kept = tracks.thinned(50_000, closed=False)
    assert 25_000 < len(kept) <= 50_000 and set(kept.owner) == set(range(6))
    assert np.abs(np.diff(kept.corners, axis=0))[np.diff(kept.line) == 0].max() == 1
    content = page_content(replace(scene_of(fleet), tracks=tracks), Backdrop())
    assert (
        len(content) < limits.PAGE_BYTES and "of their 600,000 positions" in json.loads(content)["notes"][0]
    )
