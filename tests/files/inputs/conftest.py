from pathlib import Path

import pytest
from surveys import flags_in

from fieldmesh.files.inputs.readings import load_dataset
from fieldmesh.files.inputs.settings import DataSettings
from fieldmesh.model.errors import InputError
from fieldmesh.model.schema import parse
from fieldmesh.runner.config import make_config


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


@pytest.fixture
def follow(tmp_path):
    """Reads readings.csv again, with the flags that a message gives: all, or those that `which` picks."""

    def dataset(message, which=slice(None), covariates=(), **keys):
        flags = flags_in(message)[which]
        assert flags, message
        config = make_config({"data": {"readings": "readings.csv", **keys}}, tmp_path, "config", flags)
        return load_dataset(config.settings.data, tmp_path, covariates)

    return dataset


@pytest.fixture
def refusal(load):
    """The message with which this content is refused."""

    def message(*arguments, **keys):
        with pytest.raises(InputError) as error:
            load(*arguments, **keys)
        return str(error.value)

    return message


@pytest.fixture
def case():
    """The content of a made-up file in cases/."""
    return lambda name: (Path(__file__).parent / "cases" / name).read_bytes()
