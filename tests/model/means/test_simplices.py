import numpy as np
import pytest

from fieldmesh.model.geometry.sites import Sites
from fieldmesh.model.means.simplices import Simplices

GRID = np.array([(x, y) for y in range(5) for x in range(6)], dtype=float)
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])


def interpolate(sensors, values, points):
    corners, weights = Simplices(Sites.of(sensors)).locate(Sites.of(points))
    return (values[corners] * weights).sum(axis=1)


@pytest.mark.parametrize("sensors", [GRID, GRID @ TURN, GRID @ TURN * 10 + [5e5, 6e6], GRID * 1e-9])
def test_sensors_along_a_straight_edge_are_on_the_hull(sensors):
    edge = np.isin(GRID[:, 0], [0, 5]) | np.isin(GRID[:, 1], [0, 4])
    np.testing.assert_array_equal(Simplices(Sites.of(sensors)).on_hull, edge)


def test_the_diagonals_of_a_grid_do_not_depend_on_rounding():
    first, second = (
        {
            frozenset(cell)
            for cell in Simplices(Sites.of(sensors)).cells.tolist()
            if len(set(GRID[cell, 0])) == len(set(GRID[cell, 1])) == 2
        }
        for sensors in (GRID, GRID[:] * 0.1 + [123.4, 567.8])
    )
    assert first == second and len(first) == 40


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_linear_field_is_interpolated_exactly(dimension):
    random = np.random.default_rng(dimension)
    sensors, slope = random.random((30, dimension)), random.random(dimension)
    points = np.vstack([random.dirichlet(np.full(30, 0.2), 50) @ sensors, sensors])
    np.testing.assert_allclose(interpolate(sensors, sensors @ slope, points), points @ slope, atol=1e-10)


@pytest.mark.parametrize("turn", [np.eye(2), TURN, TURN * 0.1])
def test_points_on_and_beyond_an_edge_take_the_nearest_value_on_it(turn):
    along = np.linspace(-1, 6, 29)
    points = np.array([(x, y) for y in (-2, 0, 4, 7) for x in along])
    expected = np.tile(np.interp(along, range(6), np.arange(6) ** 2), 4)
    np.testing.assert_allclose(interpolate(GRID @ turn, GRID[:, 0] ** 2, points @ turn), expected, atol=1e-4)


def test_an_edge_that_is_straight_but_for_rounding_uses_all_its_sensors():
    sensors = GRID.copy()
    sensors[1:5, 1] += [1e-7, 2e-7, 2e-7, 1e-7]
    assert interpolate(sensors, GRID[:, 0] ** 2, [[2.5, 1e-8]]) == pytest.approx(6.5)


def test_a_row_of_sensors_on_a_map_is_a_line():
    sensors = np.outer([0, 3, 1], [1, 1])
    np.testing.assert_allclose(interpolate(sensors, np.array([0, 9, 1]), [[2, 2], [1, 3], [9, 9]]), [5, 5, 9])


def test_one_place_stands_for_everywhere():
    assert interpolate([[1, 2], [1, 2]], np.array([7, 7]), [[5, 5]]) == 7
