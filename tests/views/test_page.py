"""field.html in a browser."""

import csv
import http.server
import io
import threading
import tomllib
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from browsing import MARKUP, PHONE
from PIL import Image
from scipy.stats import norm

from fieldmesh.model.settings import ModelSettings
from fieldmesh.runner import run
from fieldmesh.runner.result import SuspectSpan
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
    viewer.wheel(-500)
    nearer = viewer.hover(*SPOTS[4])
    assert viewer.hover(*SPOTS[0]) | {"text": ""} == fixed | {"text": ""}
    assert fixed["x"] < nearer["x"] < far["x"] - 2
    viewer.page.mouse.down()
    viewer.page.mouse.move(*viewer.pixel(0.5, 0.5), steps=3)
    viewer.page.mouse.up()
    assert viewer.hover(0.5, 0.501)["mean"] == fixed["mean"]
    viewer.page.click("#zoom-all")
    assert viewer.hover(*SPOTS[4]) == far
    viewer.page.mouse.down()
    viewer.page.mouse.move(-3000, -3000)
    viewer.page.mouse.up()
    assert viewer.hover(0.49, 0.49)["x"] == 12  # the map cannot be dragged out of sight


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
    assert above["text"].startswith("std ")  # the big number is the layer's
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
    viewer.touch(*([(0.5 - apart, 0.5), (0.5 + apart, 0.5)] for apart in (0.1, 0.2, 0.3)))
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
    expected = norm.sf(forward(14.5), forward(free.field.median[17]), free.field.level_std[17])
    assert seen["text"].startswith(f"{seen['chance']}% chance above 14.5")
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
    for threshold, chance in (("-50", "Over 99.9"), ("50", "Under 0.1")):  # neither looks like a known place
        viewer.page.fill("#threshold", threshold)
        assert viewer.hover(*far)["text"].startswith(chance) and "striped: unknown" in viewer.text("#key")
        viewer.page.uncheck("#show-sensors")
        viewer.page.mouse.move(0, 0)
        image = viewer.image()
        row = image[int(0.525 * len(image))]
        known, unknown = (row[int(across * len(row)) :][:12] for across in (near[0], far[0]))
        assert np.ptp(known, axis=0).max() < 5 and np.ptp(unknown, axis=0).max() > 40
        assert (np.abs(unknown - known[0]).max(axis=1) < 5).any()  # its colour shows between the stripes
    viewer.page.get_by_text("Field", exact=True).click()
    viewer.page.uncheck("#fade")
    assert [colour.min() > 215 for colour in viewer.colours(near, hole, far)] == [False, True, False]


def test_troubled_sensors_are_named_and_links_are_drawn(visit, mapped, lopsided, tmp_path):
    broken = lopsided | {"value": np.where(np.arange(35) == 17, 60.0, lopsided["value"])}
    agents = {"a": lopsided["sensor"][:21], "b": lopsided["sensor"][21:34], "c": ["s34"]}
    result, _ = mapped(
        broken,
        plot=False,
        suspects={"leave_out": False},
        network={"agents": agents},
        faults={"crash": [{"agent": "c", "at": 0}]},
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
    assert "It reads 45 °C too high: about 15.2 °C was expected there. At x 6, y 4." in viewer.text("#sensor")
    before = viewer.image()
    viewer.page.check("#show-links")
    assert (viewer.image() != before).any()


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
        seen = viewer.hover(0.4, 0.3)
        assert seen["z"] == height
        assert_as_in_the_table(seen, [row for row in rows_of(out) if float(row["z"]) == height])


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


@pytest.fixture(scope="module")
def hourly(mapped, grid):
    x, y, hour = grid([0, 3, 6], [0, 3, 6], range(6)).T
    times = [f"2024-05-01T{int(each):02}:00:00Z" for each in hour]
    columns = {
        "sensor": [f"s{row % 9}" for row in range(54)],
        "x": x,
        "y": y,
        "time": times,
        "value": 5 + y / 3 + hour,
    }
    # A gap in the middle one.
    columns = {name: np.delete(column, 2 * 9 + 4) for name, column in columns.items()}
    term = {"variance": 4.0, "space": "askey", "support": 10.0, "time": "exponential", "scale": 20_000.0}
    time = {"step": "1h", "ahead": "2h", "terms": [term]}
    result, out = mapped(columns, plot=False, kernel={}, time=time, predict={"grid": 5})
    written(result, out)
    return result, out


def test_the_time_slider_plays_and_a_click_shows_a_sensors_series(visit, hourly):
    _, out = hourly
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

    parts = ("#map", "#time", "#series", "#find", "#facts")
    before = viewer.boxes(*parts)
    viewer.page.mouse.click(*viewer.pixel(0.5, 0.5))
    assert viewer.text("#series-title") == "Sensor s4, in °C" and viewer.boxes(*parts) == before
    series = [row for row in rows_of(out, "series.csv") if row["sensor"] == "s4"]
    for step, ending in ((1, "it read 7 °C"), (2, "02:00 UTC"), (7, "a forecast")):
        text = viewer.read_chart(0.06 + 0.91 * step / 7)
        assert ("a gap, filled in" in text) == (step == 2)
        assert float(text.split()[0]) == pytest.approx(float(series[step]["filled"]), 1e-3) and text.endswith(
            ending
        )


def test_a_chart_zooms_only_so_far_and_opens_in_full_again(visit, hourly):
    viewer = visit(hourly[1] / "field.html")

    def zoom_in():
        viewer.read_chart(0.99)
        for _ in range(3):
            viewer.wheel(-3000)
        assert "02:00 UTC" in viewer.read_chart(0.06) and "07:00 UTC" in viewer.read_chart(0.97)

    viewer.find("s4")
    for reset in (lambda: viewer.page.click("#zoom-all"), lambda: viewer.find("s5")):
        zoom_in()
        reset()
        assert "00:00 UTC" in viewer.read_chart(0.06)


def test_on_a_phone_a_sensors_chart_comes_into_view_and_a_swipe_scrolls_the_page(visit, hourly):
    viewer = visit(hourly[1] / "field.html", **PHONE)
    viewer.page.touchscreen.tap(*viewer.pixel(0.53, 0.53))
    assert "Sensor s4" in viewer.readout()["text"]
    parts = viewer.boxes("#map", "#readout", "#zoom-all", "#time", "#series")
    edges = [edge for box in parts for edge in (round(box["y"]), round(box["y"] + box["height"]))]
    assert edges == sorted(edges) and edges[0] >= 0 and edges[-1] <= 640  # in view, and none covers another
    drawing = "document.getElementById('map').toDataURL()"
    before = viewer.page.evaluate(drawing)
    viewer.touch(*([(0.3, down)] for down in (0.9, 0.8, 0.6, 0.4)))
    assert viewer.boxes("#map")[0]["y"] < parts[0]["y"] - 50 and viewer.page.evaluate(drawing) == before


@pytest.mark.parametrize(("leave_out", "state"), [(True, "left out"), (False, "suspect")])
def test_a_sensor_has_the_state_of_the_hour_and_all_its_spans_are_marked(
    visit, hourly, tmp_path, leave_out, state
):
    result, _ = hourly
    spans = [
        SuspectSpan(sensor=sensor, start=f"2024-05-01T0{hour}:00:00Z", end=f"2024-05-01T0{hour + 1}:00:00Z")
        for sensor in ("s0", "s1", "s4")
        for hour in (1, 4)
    ]
    result = replace(
        result,
        summary=result.summary.model_copy(update={"strays": spans}),
        sensors=replace(result.sensors, suspect=np.isin(result.sensors.ids, ("s0", "s1", "s4"))),
        model=ModelSettings.model_validate({"suspects": {"leave_out": leave_out}}),
    )
    viewer = visit(written(result, tmp_path))
    assert f"3 {state} at times:s0s1s4" in viewer.text("#troubled")
    assert "Sound at this time" in viewer.find("s4") and state not in viewer.text("#key")
    viewer.page.click("#sensor >> text=2024-05-01 04:00 to 05:00 UTC")
    assert viewer.text("#time-label") == "2024-05-01 04:00 UTC" and state in viewer.text("#key")
    assert state.capitalize() in viewer.text("#sensor") and "Sound" not in viewer.text("#sensor")
    top = viewer.image("#series")[2]
    marked = [top[int((0.06 + 0.91 * (hour + 0.5) / 7) * len(top))].min() < 240 for hour in range(6)]
    assert marked == [False, True, False, False, True, False]
    assert f"It is {state} at this time" in viewer.read_chart(0.06 + 0.91 / 7)


def test_the_threshold_is_the_one_that_the_box_shows(visit, plain):
    viewer = visit(plain / "field.html")
    box = viewer.page.locator("#threshold")
    for typed, used in (
        ("28,5", "28.5"),
        ("", "28.5"),
        ("−0,125", "-0.125"),
        ("1,000", "-0.125"),
        ("1e1", "10"),
    ):
        box.fill(typed)
        assert viewer.text("#scale-title") == f"% chance above {used} °C"
        assert (box.get_attribute("aria-invalid") == "true") == (typed == "1,000")
        assert typed or box.get_attribute("placeholder") == used
        box.press("Enter")
        assert box.input_value() == used


def test_a_search_lists_its_matches_and_zooms_to_one(visit, plain):
    viewer = visit(plain / "field.html")
    assert viewer.find("") == "" and "No sensor on this page has that id" in viewer.find("1002")
    assert viewer.find("3").startswith("8 ids with “3”") and "Sensor" not in viewer.text("#sensor")
    viewer.page.click("#sensor >> text=s23")
    assert viewer.text("#sensor").startswith("Sensor s23") and viewer.find(" S17").startswith("Sensor s17")
    assert "Sensor s17" in viewer.hover(0.5, 0.5)["text"] and 6 < viewer.hover(0.5, 0.02)["y"] < 7


def test_a_peak_shows_in_the_colours_or_the_legend_says_over(visit, result_at, grid, tmp_path):
    result = result_at(grid(range(60), range(60), range(3)))
    mean = np.tile(np.linspace(10, 108, 3600), 3)
    mean[[1830, 3600 + 1830]] = 152, 200
    for wild, ends in ((0, ["200"]), (9000, ["over 206"])):
        mean[3600] = wild or 10
        viewer = visit(written(replace(result, field=replace(result.field, mean=mean)), tmp_path))
        assert viewer.page.locator("#ticks span").all_inner_texts()[-1:] == ends
    viewer.page.fill("#depth", "0")
    assert "over" not in viewer.text("#ticks")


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


def test_a_page_names_its_files_but_not_their_folders(visit, mapped, lopsided, tmp_path):
    holed = lopsided | {"value": ["", *map(str, lopsided["value"][1:])]}
    result, out = mapped(holed, plot=False, predict={"grid": [7, 5]})
    path = written(result, tmp_path)
    assert "readings.csv" in visit(path).text("#warnings") and out.parent.name not in path.read_text()


def test_the_examples_are_titled_by_name_and_unit(visit, tmp_path):
    examples = Path(__file__).parents[2] / "configs"
    for name in ("meadow", "plate", "rod"):
        assert {"name", "unit"} <= tomllib.loads((examples / f"{name}.toml").read_text("utf-8"))[
            "synthetic"
        ].keys()
    result = run(examples / "temperature.toml", out=tmp_path, plot=False)
    assert visit(written(result, tmp_path)).text("#title") == "temperature (°C)"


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
        places = (0.53, 0.46), (0.47, 0.46), (0.53, 0.54)
        viewer.until(lambda: not any(green for _, green, _ in viewer.colours(*places)))  # each has its tile
        colours = viewer.colours(*places)
        assert not viewer.page.locator("#background-sign").is_visible()
        server.shutdown()
    assert [colour.tolist() for colour in colours] == [[255, 0, 0], [0, 0, 255], [0, 0, 255]]
    assert_as_in_the_table(viewer.hover(0.6, 0.3), rows_of(out))


def test_tiles_that_do_not_come_are_explained(visit, result_at, grid, tmp_path):
    """OpenStreetMap is not even asked, as `visit` checks: its policy forbids it with no Referer."""
    result = result_at(grid([1, 2, 3], [50, 51, 52]), geographic=True)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as refusing:
        threading.Thread(target=refusing.serve_forever, args=[0.01], daemon=True).start()
        own = f"http://127.0.0.1:{refusing.server_port}/"
        viewer = visit(written(result, tmp_path, Backdrop(tiles=own + "{z}/{x}/{y}")))
        viewer.may_fetch.append(own)
        viewer.page.locator("#background-sign", has_text="opened from disk").wait_for()
        viewer.page.close()
        refusing.shutdown()
    viewer.errors.clear()  # the browser logs each request that fails
    path = written(result, tmp_path, Backdrop(tiles="https://tile.openstreetmap.org/{z}/{x}/{y}.png"))
    assert "python -m http.server" in visit(path, offline=True).text("#background-sign")


def test_a_huge_grid_is_thinned_to_fit_and_the_page_says_so(visit, result_at, grid, tmp_path):
    result = result_at(grid(np.arange(900) / 90, np.arange(700) / 90))
    noisy = np.random.default_rng(1).normal(result.field.mean)  # which does not deflate
    result = replace(result, field=replace(result.field, mean=noisy))
    path = written(result, tmp_path)
    viewer = visit(path)
    assert path.stat().st_size < 5e6 and "of the grid's 900 by 700" in viewer.text("#notes")
    seen = viewer.hover(0.4, 0.3)
    assert seen["mean"] == pytest.approx(noisy[round(seen["y"] * 90) * 900 + round(seen["x"] * 90)], 1e-3)
