import numpy as np
import pytest

from fieldmesh.model.covariance import predecessors
from fieldmesh.model.covariance.predecessors import scored_rows
from fieldmesh.model.geometry.distances import shuffled_ranks

GRID = np.indices((25, 20)).reshape(2, -1).T.astype(float)
RANDOM = np.random.default_rng(0).random((500, 3))


@pytest.mark.parametrize("positions", [GRID, RANDOM, RANDOM[:7], RANDOM[:1], np.ones((200, 2))])
def test_each_scored_sensor_has_its_true_nearest_predecessors(monkeypatch, positions):
    monkeypatch.setattr(predecessors, "SCORED", 170)
    rank = shuffled_ranks(len(positions), 1)
    rows = scored_rows(positions, rank)
    assert min(len(positions), 85) <= len(rows) <= 170
    for *found, sensor in rows:
        distance = np.linalg.norm(positions - positions[sensor], axis=1)
        earlier = [other for other in np.lexsort((rank, distance)) if rank[other] < rank[sensor]]
        assert [other for other in found if other >= 0] == earlier[:30]


def test_rounding_does_not_break_the_ties_on_a_grid():
    rank = shuffled_ranks(len(GRID), 1)
    np.testing.assert_array_equal(scored_rows(0.1 * GRID + 7.3, rank), scored_rows(GRID, rank))
