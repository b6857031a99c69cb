"""field.html in a browser."""

import csv
import http.server
import io
import threading
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from browsing import MARKUP
from PIL import Image
from scipy.stats import norm

from fieldmesh.runner.scene import page
from fieldmesh.views.backdrop import Backdrop

SPOTS = [(0.25, 0.2), (0.75, 0.23), (0.5, 0.5), (0.27, 0.8), (0.72, 0.77)]


def rows_of(folder, name="field.csv"):
    with (folder / name).open() as file:
        return list(csv.DictReader(file))


def assert_as_in_the_table(seen, rows):
    """To the digits that the page shows."""
    axes = [axis for axis in ("x", "y", "lon", "lat") if axis in seen]
    row = min(rows, key=lambda row: sum(abs(float(row[axis]) - seen[axis]) for axis in axes))
    for name in (*axes, "mean", "lower", "upper"):
        assert seen[name] == pytest.approx(float(row[name]), rel=5.1e-4, abs=1e-6), name
    assert seen["std"] == pytest.approx(float(row["std"]), rel=5.1e-3)


def written(result, folder, backdrop=None):
    (folder / "field.html").write_bytes(page(result, backdrop or Backdrop()))
    return folder / "field.html"


@pytest.fixture(scope="module")
def plain(mapped, lopsided):
    return mapped(lopsided, predict={"grid": [25, 17]})[1]


def test_the_value_under_the_pointer_is_that_of_field_csv_and_north_is_up(visit, plain):
    viewer = visit(plain / "field.html")
    seen = [viewer.hover(*spot) for spot in SPOTS]
    for each in seen:
        assert_as_in_the_table(each, rows_of(plain))
    upper_left, upper_right, _, lower_left, _ = seen
    assert upper_left["y"] > lower_left["y"] + 4 and upper_right["x"] > upper_left["x"] + 4
    assert upper_left["text"].splitlines()[0].endswith(" °C")
    assert viewer.hover(0.01, 0.01) is None
    viewer.page.uncheck("#show-sensors")
    lightness = [colour @ [0.2, 0.7, 0.1] for colour in viewer.colours(*SPOTS)]
    assert np.argsort(lightness).tolist() == np.argsort([each["mean"] for each in seen]).tolist()


def test_it_pans_and_zooms_about_the_pointer(visit, plain):
    viewer = visit(plain / "field.html")
    fixed, far = viewer.hover(*SPOTS[0]), viewer.hover(*SPOTS[4])
    viewer.hover(*SPOTS[0])
    viewer.page.mouse.wheel(0, -500)
    viewer.page.wait_for_timeout(100)
    nearer = viewer.hover(*SPOTS[4])
    assert viewer.hover(*SPOTS[0]) | {"text": ""} == fixed | {"text": ""}
    assert fixed["x"] < nearer["x"] < far["x"] - 2
    viewer.page.mouse.down()
    viewer.page.mouse.move(*viewer.pixel(0.5, 0.5), steps=3)
    viewer.page.mouse.up()
    assert viewer.hover(0.5, 0.501)["mean"] == fixed["mean"]
    viewer.page.click("#zoom-all")
    assert viewer.hover(*SPOTS[4]) == far


def test_it_works_by_keyboard_alone(visit, plain):
    viewer = visit(plain / "field.html")
    keys = viewer.page.keyboard
    keys.press("Tab")
    keys.press("ArrowRight")
    assert viewer.text("#scale-title").startswith("Standard deviation")
    for _ in range(5):  # the threshold, three boxes, the map
        keys.press("Tab")
    keys.press("ArrowUp")
    middle = viewer.readout()
    keys.press("Shift+ArrowUp")
    above = viewer.readout()
    assert (middle["x"], middle["y"], above["x"]) == (6, 4, 6) and above["y"] > 5
    assert_as_in_the_table(above, rows_of(plain))
    keys.press("Enter")
    assert viewer.text("#sensor").split("\n\n")[:2] == ["Sensor s24", "It read 17.2 °C."]


def test_on_a_phone_it_fits_and_answers_taps_and_pinches(visit, plain):
    viewer = visit(
        plain / "field.html", viewport={"width": 360, "height": 700}, has_touch=True, is_mobile=True
    )
    assert viewer.page.evaluate("document.documentElement.scrollWidth") <= 360
    assert not viewer.page.locator("#doubts").is_visible()

    def tap(*spot):
        viewer.page.touchscreen.tap(*viewer.pixel(*spot))
        return viewer.readout()

    before = tap(0.8, 0.4)
    assert_as_in_the_table(before, rows_of(plain))
    touch = viewer.page.context.new_cdp_session(viewer.page)
    for kind, apart in (("touchStart", 0.1), ("touchMove", 0.2), ("touchMove", 0.3), ("touchEnd", None)):
        fingers = [viewer.pixel(0.5 + side * apart, 0.5) for side in (-1, 1)] if apart else []
        touch.send(
            "Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y} for x, y in fingers]}
        )
    assert tap(0.8, 0.4)["x"] - 6 == pytest.approx((before["x"] - 6) / 3, abs=0.5)


@pytest.mark.parametrize(
    ("transform", "forward"),
    [
        ({}, float),
        ({"scale": "log", "offset": 1.0}, np.log1p),
        ({"scale": "sqrt"}, np.sqrt),
        ({"bounds": [0, 14.6]}, float),
    ],
    ids=["linear", "log", "sqrt", "held by a bound"],
)
def test_the_chance_above_a_threshold_is_the_gaussians(visit, mapped, lopsided, tmp_path, transform, forward):
    options = {"plot": False, "noise": {"variance": 1.0}, "predict": {"grid": [7, 5]}}
    result, _ = mapped(lopsided, transform=transform, **options)
    free = mapped(lopsided, **options)[0] if "bounds" in transform else result
    viewer = visit(written(result, tmp_path))
    viewer.page.fill("#threshold", "14.5")
    seen = viewer.hover(0.5, 0.5)
    expected = norm.sf(forward(14.5), forward(free.field.mean[17]), free.field.std[17])
    assert seen["chance"] == pytest.approx(100 * expected, abs=0.06) and 5 < seen["chance"] < 95
    assert (seen["lower"], seen["upper"]) == pytest.approx(
        (result.field.lower[17], result.field.upper[17]), 1e-3
    )


def test_the_map_fades_far_from_the_sensors_and_has_holes_where_nothing_was_asked(
    visit, mapped, lopsided, grid, tmp_path
):
    points = grid(range(31), range(9))
    points = points[np.hypot(*(points - (15, 4)).T) > 1.5]
    np.savetxt(tmp_path / "points.csv", points, delimiter=",", header="x,y", comments="")
    result, _ = mapped(lopsided, plot=False, predict={"points": str(tmp_path / "points.csv")})
    viewer = visit(written(result, tmp_path))
    near, hole, far = (0.22, 0.525), (0.5, 0.5), (0.9, 0.5)
    assert viewer.hover(*hole) is None
    assert "say little" in viewer.hover(*far)["text"] and "say little" not in viewer.hover(*near)["text"]
    assert [colour.min() > 215 for colour in viewer.colours(near, hole, far)] == [False, True, True]
    viewer.page.uncheck("#fade")
    assert [colour.min() > 215 for colour in viewer.colours(near, hole, far)] == [False, True, False]


def test_troubled_sensors_are_named_and_links_are_drawn(visit, mapped, lopsided, tmp_path):
    broken = lopsided | {"value": np.where(np.arange(35) == 17, 60.0, lopsided["value"])}
    agents = {"a": lopsided["sensor"][:21], "b": lopsided["sensor"][21:34], "c": ["s34"]}
    result, _ = mapped(
        broken, plot=False, network={"agents": agents}, faults={"crash": [{"agent": "c", "at": 0}]}
    )
    viewer = visit(written(result, tmp_path))
    assert "s17" in viewer.text("#troubled").partition("suspect:")[2] and "1 cut off:s34" in viewer.text(
        "#troubled"
    )
    assert "partial" in viewer.text("#subtitle") and "partial" in viewer.text("#warnings")
    viewer.page.set_viewport_size({"width": 360, "height": 700})  # the warnings are now out of sight
    assert viewer.page.locator("#doubts").bounding_box()["y"] < 200
    viewer.page.click("#troubled >> text=s17")
    assert "It read 60 °C." in viewer.text("#sensor") and "Suspect" in viewer.text("#sensor")
    before = viewer.page.locator("#map").screenshot()
    viewer.page.check("#show-links")
    viewer.settle()
    assert viewer.page.locator("#map").screenshot() != before


def test_a_line_is_a_profile(visit, mapped):
    result, out = mapped({"x": np.arange(9.0), "value": np.arange(9.0) ** 2 / 8})
    viewer = visit(out / "field.html")
    left, right = viewer.hover(0.3, 0.5), viewer.hover(0.8, 0.1)
    assert left["x"] < 3 < 6 < right["x"] and len(result.field.mean) == 401
    for seen in (left, right):
        assert_as_in_the_table(seen, rows_of(out))


def test_the_depth_slider_moves_through_a_volume(visit, mapped, grid):
    x, y, z = grid([0, 3, 6], [0, 3, 6], [0, 2, 4]).T
    columns = {"x": x, "y": y, "z": z, "value": 1 + x / 6 + 2 * z}
    _, out = mapped(columns, predict={"grid": [5, 5, 3]})
    viewer = visit(out / "field.html")
    for level, height in enumerate([0, 2, 4]):
        viewer.page.fill("#depth", str(level))
        assert viewer.text("#depth-label") == f"z = {height}"
        assert_as_in_the_table(
            viewer.hover(0.4, 0.3), [row for row in rows_of(out) if float(row["z"]) == height]
        )


def test_the_colours_can_be_fitted_to_one_level(visit, mapped, grid):
    x, y, z = grid([0, 3, 6], [0, 3, 6], [0, 2, 4]).T
    _, out = mapped({"x": x, "y": y, "z": z, "value": x + 20 * z}, predict={"grid": [3, 3, 3]})
    viewer = visit(out / "field.html")
    viewer.page.uncheck("#show-sensors")

    def contrast():
        return np.abs(np.subtract(*viewer.colours((0.25, 0.4), (0.75, 0.4)))).sum()

    before, seen = contrast(), viewer.hover(0.4, 0.3)
    viewer.page.get_by_label("Fit colours to this level").check()
    assert contrast() > 5 * before and viewer.hover(0.4, 0.3) == seen
    assert all(39 <= float(tick) <= 47 for tick in viewer.page.locator("#ticks span").all_inner_texts())


def test_the_time_slider_plays_and_a_click_shows_a_sensors_series(visit, mapped, grid):
    x, y, hour = grid([0, 3, 6], [0, 3, 6], range(6)).T
    times = [f"2024-05-01T{int(each):02}:00:00Z" for each in hour]
    columns = {
        "sensor": [f"s{row % 9}" for row in range(54)],
        "x": x,
        "y": y,
        "time": times,
        "value": 5 + y / 3 + hour,
    }
    columns = {
        name: np.delete(column, 2 * 9 + 4) for name, column in columns.items()
    }  # a gap in the middle one
    term = {"variance": 4.0, "space": "askey", "support": 10.0, "time": "exponential", "scale": 20_000.0}
    _, out = mapped(
        columns, kernel={}, time={"step": "1h", "ahead": "2h", "terms": [term]}, predict={"grid": 5}
    )
    viewer = visit(out / "field.html")
    assert viewer.text("#time-label") == "2024-05-01 05:00 UTC"
    for step in (0, 3, 7):
        viewer.page.fill("#time", str(step))
        at = datetime(2024, 5, 1, step, tzinfo=UTC)
        rows = [row for row in rows_of(out) if datetime.fromisoformat(row["time"]) == at]
        assert_as_in_the_table(viewer.hover(0.4, 0.3), rows)
    assert viewer.text("#time-label") == "Forecast for 2024-05-01 07:00 UTC"
    viewer.page.click("#play")
    viewer.page.locator("#time-label", has_text="01:00").wait_for()
    viewer.page.click("#play")

    viewer.page.mouse.click(*viewer.pixel(0.5, 0.5))
    assert viewer.text("#series-title") == "Sensor s4, in °C"
    series = [row for row in rows_of(out, "series.csv") if row["sensor"] == "s4"]
    for step, ending in ((1, "it read 7 °C"), (2, "02:00 UTC"), (7, "a forecast")):
        viewer.page.mouse.move(*viewer.pixel(0.06 + 0.91 * step / 7, 0.5, "#series"))
        viewer.settle()
        text = viewer.text("#series-readout")
        assert float(text.split()[0]) == pytest.approx(float(series[step]["filled"]), 1e-3) and text.endswith(
            ending
        )


def test_users_text_stays_text(visit, mapped, lopsided, tmp_path):
    result, _ = mapped(lopsided, plot=False)
    ids = (MARKUP, *result.sensors.ids[1:])
    result = replace(
        result,
        data=replace(result.data, name=MARKUP),
        roster=replace(result.roster, sensors=ids),
        sensors=replace(result.sensors, ids=ids, suspect=np.arange(35) == 0),
        summary=result.summary.model_copy(update={"unit": "<b>°</b>", "warnings": [MARKUP]}),
    )
    viewer = visit(written(result, tmp_path, Backdrop(credit=MARKUP)))
    viewer.page.click("#troubled button")
    for part in ("#title", "#warnings", "#troubled", "#sensor", "#scale-title", "#credit"):
        assert MARKUP in viewer.text(part), part
    assert "<b>°</b>" in viewer.hover(0.5, 0.5)["text"]
    assert viewer.page.title() == f"{MARKUP} (<b>°</b>)" and not viewer.page.locator("img, b").count()


def test_values_near_a_billion_keep_their_digits(visit, mapped, lopsided, tmp_path):
    shifted = lopsided | {"x": lopsided["x"] + 5e6, "value": lopsided["value"] + 1e9}
    result, _ = mapped(shifted, plot=False, predict={"grid": [7, 5]})
    seen = visit(written(result, tmp_path)).hover(0.5, 0.5)
    assert seen["x"] == 5_000_006 and seen["mean"] == pytest.approx(result.field.mean[17], abs=0.006)


def _halves(path):
    """An image whose upper half is red."""
    image = Image.new("RGB", (8, 8), "white")
    image.paste("red", (0, 0, 8, 4))
    image.save(path, "png")


def test_a_floor_plan_travels_in_the_file_and_lies_the_right_way_up(visit, mapped, lopsided, tmp_path):
    _halves(tmp_path / "plan.png")
    _, out = mapped(lopsided, web={"plan": str(tmp_path / "plan.png"), "corners": [[-12, 0], [12, 8]]})
    (tmp_path / "plan.png").unlink()
    upper, lower = visit(out / "field.html").colours((0.25, 0.42), (0.25, 0.58))
    assert (upper.tolist(), lower.tolist()) == ([255, 0, 0], [255, 255, 255])


def test_tiles_come_from_the_given_address_and_lie_under_their_places(visit, mapped, lopsided, tmp_path):
    class Tiles(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            """Red to the north-east of 40.9799° N, 90° W, where tiles of each level from 3 meet."""
            z, x, y = map(int, self.path.strip("/").split("/"))
            tile = io.BytesIO()
            Image.new("RGB", (4, 4), "red" if x >= 2**z / 4 and y < 2**z * 3 / 8 else "blue").save(
                tile, "png"
            )
            self.send_response(200)
            self.end_headers()
            self.wfile.write(tile.getvalue())

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/"
        columns = {
            "lon": -90.06 + lopsided["x"] / 100,
            "lat": 40.9399 + lopsided["y"] / 100,
            "value": lopsided["value"],
        }
        _, out = mapped(columns, web={"tiles": address + "{z}/{x}/{y}"}, predict={"grid": [25, 17]})
        viewer = visit(out / "field.html")
        viewer.may_fetch.append(address)
        viewer.page.fill("#opacity", "0")
        viewer.page.wait_for_load_state("networkidle")
        colours = viewer.colours((0.53, 0.46), (0.47, 0.46), (0.53, 0.54))
        server.shutdown()
    assert [colour.tolist() for colour in colours] == [[255, 0, 0], [0, 0, 255], [0, 0, 255]]
    assert_as_in_the_table(viewer.hover(0.6, 0.3), rows_of(out))


def test_a_huge_grid_is_thinned_to_fit_and_the_page_says_so(visit, result_at, grid, tmp_path):
    result = result_at(grid(np.arange(900) / 90, np.arange(700) / 90))
    noisy = np.random.default_rng(1).normal(result.field.mean)  # which does not deflate
    result = replace(result, field=replace(result.field, mean=noisy))
    path = written(result, tmp_path)
    viewer = visit(path)
    assert path.stat().st_size < 5e6 and "of the grid's 900 by 700" in viewer.text("#notes")
    seen = viewer.hover(0.4, 0.3)
    assert seen["mean"] == pytest.approx(noisy[round(seen["y"] * 90) * 900 + round(seen["x"] * 90)], 1e-3)
