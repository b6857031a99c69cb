"""The order from coarse to fine, and the tiles that read it."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from fieldmesh.model.fitting import rows
from fieldmesh.model.geometry.distances import nearest, shuffled_ranks
from fieldmesh.model.geometry.levels import Levels
from fieldmesh.model.geometry.roster import group
from fieldmesh.model.posterior.tiles import Tiling

RANDOM = np.random.default_rng(0)
GRID = np.indices((25, 20)).reshape(2, -1).T.astype(float)
SOLID = RANDOM.random((500, 3))
TOWN = np.vstack([RANDOM.random((100, 2)), 0.3 + 1e-3 * RANDOM.random((900, 2))])
HEAP = np.vstack([np.ones((250, 2)), RANDOM.random((50, 2))])
LAYOUTS = {"grid": GRID, "solid": SOLID, "town": TOWN, "heap": HEAP, "line": SOLID[:, :1], "few": SOLID[:7]}
LAYOUTS |= {"one": SOLID[:1], "one place": np.ones((220, 2)), "flat": GRID * [1, 0]}
each_layout = pytest.mark.parametrize("positions", LAYOUTS.values(), ids=LAYOUTS)


def levels_of(positions):
    return Levels(positions, shuffled_ranks(len(positions), 1))


@each_layout
def test_each_sensor_has_its_true_nearest_predecessors(positions):
    levels = levels_of(positions)
    found = levels.predecessors(np.arange(len(positions)), 30)
    for sensor in range(0, len(positions), 3):
        distance = np.linalg.norm(positions - positions[sensor], axis=1)
        earlier = np.sort(distance[levels.rank < levels.rank[sensor]])[:30]
        own = found[sensor][found[sensor] >= 0]
        assert len(set(own)) == len(own) and (levels.rank[own] < levels.rank[sensor]).all()
        np.testing.assert_allclose(distance[own], earlier, rtol=1e-6)


def test_rounding_does_not_break_the_ties_on_a_grid():
    np.testing.assert_array_equal(*(rows.scored_rows(levels_of(each)) for each in (0.1 * GRID + 7.3, GRID)))


def test_a_town_counts_as_one_station_until_the_cells_are_smaller_than_it():
    assert np.count_nonzero(levels_of(TOWN).order[:90] >= 100) <= 2


def test_a_sample_of_the_rows_takes_from_all_levels_alike(monkeypatch):
    monkeypatch.setattr(rows, "FINE", rows.Sample(120, 30))
    levels = levels_of(RANDOM.random((3000, 2)))
    taken, there = np.bincount(levels.level[rows.scored_rows(levels)[:, -1]]), np.bincount(levels.level)
    assert taken.sum() == 120
    assert (taken >= np.minimum(there[: len(taken)], taken.max() - 1)).all()


@each_layout
def test_the_shares_of_a_place_add_up_to_one_and_a_tile_reads_the_sensors_that_it_holds(positions):
    places = np.vstack([positions, np.random.default_rng(1).uniform(-2, 30, (100, positions.shape[1]))])
    total = np.zeros(len(places))
    for tile in Tiling(levels_of(positions), nearest=40).cover(places):
        total[tile.members] += tile.share
        assert len(set(tile.sensors)) == len(tile.sensors)
        assert set(tile.members[tile.members < len(positions)]) <= set(tile.sensors)
    np.testing.assert_allclose(total, 1)


@each_layout
def test_a_sensor_has_one_tile_and_a_district_only_whole_tiles(positions):
    tiling, size = Tiling(levels_of(positions), nearest=40), len(positions)
    cover, district = tiling.cover(positions, whole=size), np.full(size, -1)
    assert sorted(np.concatenate([tile.members for tile in cover])) == [*range(size)]
    for number, (_, members) in enumerate(tiling.districts(positions, size, 100)):
        district[members] = number
    assert district.min() == 0
    for tile in cover:
        assert (tile.share == 1).all() and set(tile.members) <= set(tile.sensors)
        assert len(set(district[tile.members])) == 1


@pytest.mark.parametrize("count", [1, 3, 17, 600])
def test_the_lower_number_wins_a_tie_for_the_nearest(count):
    squares = np.square(GRID[:, None] - GRID).sum(axis=2)
    places = 0.1 * GRID + 7.3
    found = nearest(cKDTree(places), places, count)
    np.testing.assert_array_equal(found, np.argsort(squares, axis=1, kind="stable")[:, :count])


@pytest.mark.parametrize("count", [1, 17])
@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("shape", [(1500,), (50, 33), (12, 11, 10)])
def test_places_that_share_a_search_find_what_each_would_alone(shape, earlier, count):
    random = np.random.default_rng(2)
    grid = random.permutation(np.indices(shape).reshape(len(shape), -1).T)
    grid[:40] *= 9  # far from all others, so that the shared search leaves them in doubt
    before = random.integers(len(grid) // 2, len(grid), len(grid)) if earlier else None
    squares = np.square(grid[:, None] - grid).sum(axis=2)
    if earlier:
        squares[np.arange(len(grid)) >= before[:, None]] = squares.max() + 1
    places = 0.1 * grid + 7.3
    found = nearest(cKDTree(places), places, count, before)
    np.testing.assert_array_equal(found, np.argsort(squares, axis=1, kind="stable")[:, :count])


@pytest.mark.parametrize("sensors", [5_000, 7_000, 10_000, 14_000])
def test_tiles_answer_for_a_good_share_of_what_they_read_at_any_density(sensors):
    positions = np.random.default_rng(sensors).random((sensors, 2))
    cover = Tiling(levels_of(positions)).cover(positions, whole=sensors)
    assert sensors / len(cover) > 70


def test_groups_have_one_size_though_positions_tie():
    sizes = np.bincount(group(RANDOM.permutation(GRID), 7))
    assert len(sizes) == 7 and np.ptp(sizes) <= 1


@pytest.mark.parametrize("asked", [60, 1560])
def test_the_lower_number_wins_among_many_at_one_place(asked):
    places = np.vstack([np.full((60, 2), 0.5), np.random.default_rng(3).random((1500, 2))])
    assert (nearest(cKDTree(places), places[:asked], 17)[:60] == np.arange(17)).all()
