"""field.png"""

from dataclasses import replace
from itertools import pairwise

import matplotlib
import numpy as np
import pytest

from fieldmesh.files.inputs.dataset import Dataset
from fieldmesh.model.settings import ModelSettings
from fieldmesh.runner.scene import picture, scene_of
from fieldmesh.views.pictures import draw

# An old matplotlib calls a new pyparsing by names that it has deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore:.* deprecated - use :DeprecationWarning")


def drawn(result):
    return draw(scene_of(result))


def legend(figure):
    return {text.get_text() for text in figure.legends[0].texts}


def maps(figure):
    return [axes for axes in figure.axes if axes.images]


def test_a_profile_shows_what_the_papers_figure_shows(result_at):
    result = result_at([3, 1, 2])
    data = Dataset(
        result.sensors.ids,
        result.sensors.sites,
        np.array([0, 0]),
        np.array([7.0, 8]),
    )
    figure = drawn(replace(result, data=data, truth=result.field.points.coordinates[:, 0] ** 2))
    lines = {line.get_label(): line.get_xydata().tolist() for line in figure.axes[0].lines}
    assert lines["estimate (MAP)"] == [[1, 1], [2, 2], [3, 3]]
    assert lines["truth"] == [[1, 1], [2, 4], [3, 9]]
    assert lines["readings"] == [[3, 7], [3, 8]]
    assert {"95% band", "prior mean (ML)", "sensors", "suspect"} <= legend(figure)
    assert "sensors' averages" in legend(drawn(result))


def test_a_map_has_north_up_and_rings_the_suspect(result_at, grid):
    figure = drawn(result_at(grid([0, 1, 2], [10, 11, 12])))
    axes = figure.axes[0]
    (image,) = axes.images
    assert (image.origin, list(image.get_extent())) == ("upper", [-0.5, 2.5, 9.5, 12.5])
    assert image.get_array()[0].tolist() == [1200, 1201, 1202]
    assert axes.get_ylim()[0] < axes.get_ylim()[1]
    assert axes.lines[0].get_xydata().tolist() == [[1, 11]]
    assert legend(figure) == {"sensors", "suspect"}


def test_a_map_in_degrees_keeps_distances_true_and_crosses_the_date_line(result_at, grid):
    axes = drawn(result_at(grid([178, 179, -180, -179], [59, 60, 61]), geographic=True)).axes[0]
    assert axes.get_aspect() == pytest.approx(2)
    assert list(axes.images[0].get_extent()[:2]) == [177.5, 181.5]
    assert axes.xaxis.get_major_formatter()(181, 0) == "−179"


@pytest.mark.parametrize(
    ("width", "levels"), [(0.004, [0]), (0.05, [0]), (0.05, [0, 5, 10, 15]), (9, [0, 5])]
)
def test_longitudes_leave_room_for_each_other(result_at, grid, width, levels):
    points = grid(np.linspace(-122.4321, -122.4321 + width, 4), np.linspace(37, 37 + 2 * width, 4), levels)
    figure = drawn(result_at(points if len(levels) > 1 else points[:, :2], geographic=True))
    figure.draw_without_rendering()
    axes = maps(figure)[-1]
    west, east = axes.get_xlim()
    boxes = [
        text.get_window_extent() for text in axes.get_xticklabels() if west <= text.get_position()[0] <= east
    ]
    assert boxes and all(left.x1 + 5 < right.x0 for left, right in pairwise(boxes))


def test_a_volume_is_shown_as_slices(result_at, grid):
    slices = maps(drawn(result_at(grid(range(3), range(3), range(8)))))[:4]
    assert [axes.get_title() for axes in slices] == [f"mean at z = {z}" for z in (1, 3, 5, 7)]
    assert [axes.images[0].get_array().min() for axes in slices] == [1e4, 3e4, 5e4, 7e4]


def test_a_figure_gives_the_unit_and_the_span_and_says_when_it_is_not_to_be_trusted(result_at, grid):
    span = ("2024-05-01T08:00:00Z", "2024-05-01T12:30:00Z")
    figure = drawn(result_at(grid(range(3), range(3)), converged=False, partial=True, unit="ppb", span=span))
    title = figure.get_suptitle().lower()
    assert (
        "the mean of 2024-05-01 08:00 to 12:30 utc" in title
        and "did not converge" in title
        and "partial" in title
    )
    assert {"value (ppb)", "std (ppb)"} <= {axes.get_ylabel() for axes in figure.axes}


def test_a_map_fades_where_no_sensor_reaches(mapped, lopsided):
    result, _ = mapped(lopsided, plot=False, predict={"grid": [31, 9], "bounds": [[0, 30], [0, 8]]})
    mean, std = maps(drawn(result))
    strength = mean.images[0].get_alpha()
    assert (
        (strength[:, :13] == 1).all()
        and (strength[:, 20:] < 0.15).all()
        and std.images[0].get_alpha() is None
    )


def test_with_no_spatial_structure_the_colours_span_the_readings(result_at, grid):
    result = result_at(grid(range(3), range(3)), structure=False)
    ripples = replace(result.field, mean=5 + result.field.mean / 20_000, std=result.field.std / 1_000)
    figure = drawn(
        replace(result, field=ripples, sensors=replace(result.sensors, average=np.array([3.0, 5, 7])))
    )
    scale = maps(figure)[0].images[0].norm
    assert np.ptp(scale(ripples.mean)) < 0.01 and scale.vmin < 3.2 and scale.vmax > 6.8
    assert "no spatial structure" in figure.get_suptitle().lower()


def test_directions_either_side_of_north_have_one_colour(result_at, grid):
    result = result_at(grid(range(3), range(3)))
    model = ModelSettings.model_validate({"transform": {"scale": "angle"}})
    (image,) = maps(drawn(replace(result, model=model)))[0].images
    west_of_north, east_of_north, south = image.to_rgba(np.array([359.0, 1, 180]))
    assert np.abs(west_of_north - east_of_north).max() < 0.02 and np.abs(east_of_north - south).max() > 0.5


def test_a_field_in_time_is_a_few_steps_over_some_series(mapped, grid):
    x, y, hour = grid([0, 3, 6], [0, 3, 6], range(10)).T
    columns = {
        "x": x,
        "y": y,
        "time": [f"2024-05-01T{int(each):02}:00:00Z" for each in hour],
        "value": y + hour,
    }
    term = {"variance": 4.0, "space": "askey", "support": 10.0, "time": "exponential", "scale": 20_000.0}
    time = {"step": "1h", "ahead": "2h", "terms": [term]}
    result, _ = mapped(columns, plot=False, kernel={}, time=time, predict={"grid": 5})
    figure = drawn(result)
    steps = maps(figure)[:4]
    assert [axes.get_title()[11:] for axes in steps] == ["01:00", "05:00", "09:00", "11:00, forecast"]
    assert (
        steps[1].images[0].get_array()[::-1].ravel().tolist() == result.field.mean[5 * 25 : 6 * 25].tolist()
    )
    below = [axes for axes in figure.axes if axes.get_title("left").startswith("sensor ")]
    row = result.series.ids.index(below[0].get_title("left").removeprefix("sensor "))
    assert len(below) == 3 and below[0].lines[0].get_ydata().tolist() == result.series.filled[row].tolist()


@pytest.mark.parametrize(
    "points",
    [
        [[1, 2]],
        [[0, 5], [1, 5], [2, 5]],
        np.random.default_rng(1).random((30, 2)),
        np.random.default_rng(1).random((9, 3)),
    ],
    ids=["one point", "a line", "scattered", "scattered in a volume"],
)
def test_odd_layouts_labels_and_empty_cells_are_drawn_without_warnings_or_global_state(result_at, points):
    before = list(dict.items(matplotlib.rcParams))  # raw: looking up the backend would choose one
    result = result_at(points, ids=("a", r"$\no 温$", "c"), unit=r"$\m$")
    result.field.mean[0] = result.field.std[0] = np.nan
    assert picture(result).startswith(b"\x89PNG")
    assert list(dict.items(matplotlib.rcParams)) == before
