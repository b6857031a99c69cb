import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldmesh.model.errors import InputError
from fieldmesh.transport.carrier import Address, Topics, as_level, check_topic, covers, label, parse_broker

IDS = st.text(min_size=1) | st.sampled_from(
    ["..", "a/b", "+", "#", "=1+1", "$SYS", "_operator", "nul", "a\n"]
)


@given(IDS, IDS)
def test_any_id_has_a_label_of_its_own_that_is_safe_in_paths_and_topics(one, other):
    assert re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", label(one))
    assert (label(one) == label(other)) == (one == other)
    assert label(label(one)) != label(one) or label(one) == one


@given(IDS, IDS)
def test_any_id_stays_one_level_of_a_topic(one, other):
    assert len(check_topic(f"site/{as_level(one[:50])}").split("/")) == 2
    assert (as_level(one) == as_level(other)) == (one == other)


@pytest.mark.parametrize(
    ("wanted", "topic", "taken"),
    [
        ("a/+/c", "a/b/c", True),
        ("a/+", "a/b/c", False),
        ("a/#", "a", True),
        ("#", "$SYS/x", False),
        ("a/b", "a", False),
        ("a/#", "a/+", True),
        ("a/+", "a/#", False),
    ],
)
def test_filters_match_as_in_mqtt(wanted, topic, taken):
    assert covers(wanted, topic) == taken


def test_a_filter_that_reaches_the_networks_own_topics_is_found_out():
    topics = Topics("site/mesh")
    assert all(map(topics.overlaps, ["#", "site/#", "+/+/+/a/b", "site/mesh/link/a/b", "site/mesh/answer/a"]))
    assert not any(map(topics.overlaps, ["site/mesh/results/a", "site/+", "other/#"]))


def test_a_brokers_url_gives_its_address_and_holds_no_password():
    assert parse_broker("mqtts://[::1]") == (Address("::1", 8883), True)
    assert parse_broker("mqtt://localhost:1884/") == (Address("localhost", 1884), False)
    with pytest.raises(InputError, match="must not hold credentials") as refusal:
        parse_broker("mqtt://me:hunter2@localhost")
    assert "hunter2" not in str(refusal.value)
    with pytest.raises(InputError, match="no broker URL"):
        parse_broker("localhost:1883")
