import pytest

from fieldmesh.model.schema import parse
from fieldmesh.runner.inputs.readings import load_dataset
from fieldmesh.runner.inputs.settings import DataSettings


@pytest.fixture
def write(tmp_path):
    def to_file(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return to_file


@pytest.fixture
def load(tmp_path, write):
    """Reads this content as readings.csv, with these keys of [data]."""

    def dataset(content=None, covariates=(), **keys):
        if content is not None:
            keys["readings"] = write("readings.csv", content).name
        return load_dataset(parse(DataSettings, keys, "data"), tmp_path, covariates)

    return dataset
