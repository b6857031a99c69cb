import pytest
from traced import SMALL, read, record


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """The trace of five agents in a row. Leave it as it is."""
    return record(tmp_path_factory.mktemp("small"))


@pytest.fixture(scope="session")
def pair(tmp_path_factory):
    """The shorter trace of two agents, for tests that replay many times."""
    return record(tmp_path_factory.mktemp("pair"), SMALL | {"network": {"agents": 2}})


@pytest.fixture
def lines(small):
    return read(small)
