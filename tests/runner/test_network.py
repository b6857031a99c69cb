"""The graphs that `[network]` chooses, and what a run counts on them."""

import numpy as np
import pytest

from fieldmesh.model import InputError
from fieldmesh.runner import estimate, run

GRID = {
    "synthetic": {"truth": "x", "sensors": 16, "bounds": [[0, 3], [0, 3]], "layout": "even"},
    "kernel": {"family": "spherical", "variance": 1.0, "support": 1.5},
    "noise": {"variance": 0.1},
    "predict": {"grid": [2, 2]},
}


@pytest.mark.parametrize(
    ("topology", "links", "most"), [("line", 15, 2), ("ring", 16, 2), ("tree", 15, 4), ("complete", 120, 15)]
)
def test_a_named_topology_has_its_links_and_changes_no_map(topology, links, most):
    found, usual = run(GRID, network={"topology": topology}), run(GRID, network={"agents": 1})
    assert len(found.roster.links) == links and max(map(len, found.roster.neighbours)) <= most
    np.testing.assert_allclose(found.field.mean, usual.field.mean, atol=1e-9)


@pytest.mark.parametrize("topology", ["line", "ring", "nearest", "tree", "complete"])
@pytest.mark.parametrize(("agents", "links"), [(1, 0), (2, 1)])
def test_one_or_two_agents_have_every_topology(topology, agents, links):
    assert len(run(GRID, network={"topology": topology, "agents": agents}).roster.links) == links


def test_links_come_from_a_list_or_a_file(tmp_path):
    (tmp_path / "links.csv").write_text("from,to\ngateway-3, gateway-1\n\ngateway-2,gateway-3\n")
    for links in (str(tmp_path / "links.csv"), [["gateway-1", "gateway-3"], ["gateway-3", "gateway-2"]]):
        assert run(GRID, network={"agents": 3, "links": links}).roster.links.tolist() == [[0, 2], [1, 2]]


@pytest.mark.parametrize(
    ("network", "said"),
    [
        ({"links": [[1, 2]]}, "disconnected, in 15 pieces"),
        ({"links": [[1, 17]]}, 'no agent "17"'),
        ({"links": [[1, 1]]}, "two different agents"),
        ({"links": "absent.csv"}, "no such file"),
        ({"links": [[1, 2]], "topology": "ring"}, "topology and links each choose"),
    ],
)
def test_links_that_make_no_network_are_refused(network, said):
    with pytest.raises(InputError, match=said):
        run(GRID, network=network)


def test_bytes_count_alike_with_and_without_faults():
    clean, nearly, lossy = (run(GRID, faults={"loss": loss}).summary for loss in (0.0, 1e-9, 0.2))
    assert (nearly.messages, nearly.bytes) == (clean.messages, clean.bytes)
    assert lossy.bytes > 1.2 * clean.bytes


def test_a_run_groups_over_100_sensors_unless_it_is_about_the_network(tmp_path):
    positions = np.random.default_rng(0).random((101, 2))
    given = {"kernel": {"family": "askey", "variance": 1.0, "support": 0.05}, "noise": {"variance": 0.1}}

    def mapped(sensors=101, **options):
        return estimate(positions[:sensors], positions[:sensors, 0], positions[:5], **given | options)

    quick, traced = mapped(), mapped(trace=tmp_path / "trace.jsonl")
    others = mapped(100), mapped(network={"consensus": "tree"})
    assert [each.summary.agents for each in (quick, traced, *others)] == [2, 101, 100, 101]
    np.testing.assert_allclose(quick.field.mean, traced.field.mean, atol=1e-8)
