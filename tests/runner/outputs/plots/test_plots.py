from dataclasses import replace

import matplotlib
import numpy as np
import pytest

from fieldmesh.runner.inputs.dataset import Dataset
from fieldmesh.runner.outputs.plots.figure import save_figure
from fieldmesh.runner.outputs.plots.maps import draw_maps
from fieldmesh.runner.outputs.plots.profile import draw_profile

pytestmark = pytest.mark.filterwarnings("error")


def legend(figure):
    return {text.get_text() for text in figure.legends[0].texts}


def test_a_profile_shows_what_the_papers_figure_shows(result_at):
    result = result_at([3, 1, 2])
    data = Dataset(
        ("a",),
        result.sensors.sites,
        np.array([0, 0]),
        np.array([7.0, 8]),
        truth=lambda at: at.coordinates[:, 0] ** 2,
    )
    figure = draw_profile(replace(result, data=data))
    lines = {line.get_label(): line.get_xydata().tolist() for line in figure.axes[0].lines}
    assert lines["estimate (MAP)"] == [[1, 1], [2, 2], [3, 3]]
    assert lines["truth"] == [[1, 1], [2, 4], [3, 9]]
    assert lines["readings"] == [[3, 7], [3, 8]]
    assert {"95% band", "prior mean (ML)", "sensors", "suspect"} <= legend(figure)
    assert "sensors' averages" in legend(draw_profile(result))


def test_a_map_has_north_up_and_rings_the_suspect(result_at, grid):
    figure = draw_maps(result_at(grid([0, 1, 2], [10, 11, 12])))
    axes = figure.axes[0]
    (image,) = axes.images
    assert (image.origin, list(image.get_extent())) == ("upper", [-0.5, 2.5, 9.5, 12.5])
    assert image.get_array()[0].tolist() == [1200, 1201, 1202]
    assert axes.get_ylim()[0] < axes.get_ylim()[1]
    assert axes.lines[0].get_xydata().tolist() == [[1, 11]]
    assert legend(figure) == {"sensors", "suspect"}


def test_a_map_in_degrees_keeps_distances_true_and_crosses_the_date_line(result_at, grid):
    axes = draw_maps(result_at(grid([178, 179, -180, -179], [59, 60, 61]), geographic=True)).axes[0]
    assert axes.get_aspect() == pytest.approx(2)
    assert list(axes.images[0].get_extent()[:2]) == [177.5, 181.5]
    assert axes.xaxis.get_major_formatter()(181, 0) == "−179"


def test_a_volume_is_shown_as_slices(result_at, grid):
    maps = [axes for axes in draw_maps(result_at(grid(range(3), range(3), range(8)))).axes if axes.images]
    assert [axes.get_title() for axes in maps[:4]] == [f"mean at z = {z}" for z in (1, 3, 5, 7)]
    assert [axes.images[0].get_array().min() for axes in maps[:4]] == [1e4, 3e4, 5e4, 7e4]


def test_a_figure_says_when_it_is_not_to_be_trusted(result_at):
    title = draw_profile(result_at([1, 2], converged=False, partial=True)).axes[0].get_title()
    assert "did not converge" in title and "partial" in title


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
def test_odd_layouts_and_labels_are_drawn_without_warnings_or_global_state(tmp_path, result_at, points):
    before = list(dict.items(matplotlib.rcParams))  # raw: looking up the backend would choose one
    path = save_figure(draw_maps(result_at(points, ids=("a", r"$\no 温$", "c"))), tmp_path / "field.png")
    assert path.read_bytes().startswith(b"\x89PNG")
    assert list(dict.items(matplotlib.rcParams)) == before
