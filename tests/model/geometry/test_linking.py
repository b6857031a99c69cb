import numpy as np
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from fieldmesh.model.geometry.linking import bridged, links_within
from fieldmesh.model.geometry.roster import group


@pytest.mark.parametrize("agents", [400, 40, 6])
def test_agents_are_linked_where_any_of_their_sensors_are_in_reach(agents):
    positions = np.random.default_rng(agents).random((400, 2))
    owner = group(positions, agents)
    pairs = owner[np.argwhere(cdist(positions, positions) <= 0.07)]
    assert set(map(tuple, links_within(positions, owner, 0.07).tolist())) == {
        (a, b) for a, b in pairs.tolist() if a < b
    }
    assert np.ptp(np.bincount(owner)) <= 1


@pytest.mark.parametrize("seed", range(3))
def test_the_bridges_are_the_shortest_that_connect(seed):
    positions, owner = np.random.default_rng(seed).random((60, 2)), np.arange(60)
    near = links_within(positions, owner, 0.1)
    links, longest = bridged(positions, owner, near)

    tree = minimum_spanning_tree(cdist(positions, positions)).tocoo()
    bridges = {
        (min(a, b), max(a, b))
        for a, b, length in zip(tree.row, tree.col, tree.data, strict=True)
        if length > 0.1
    }
    assert set(map(tuple, links.tolist())) == bridges | set(map(tuple, near.tolist()))
    assert longest == pytest.approx(tree.data.max())
