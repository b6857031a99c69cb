from pathlib import Path

import numpy as np
import pytest

from fieldmesh.model.errors import InputError, LimitError
from fieldmesh.runner import run
from fieldmesh.runner.config import load_config
from fieldmesh.runner.job import prepare

SAMPLE = Path(__file__).parent / "samples/config-1.toml"


def test_a_config_of_version_1_runs():
    result = run(SAMPLE)
    assert result.summary.converged and not result.summary.partial
    assert result.field.points.coordinates.tolist() == [[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]]
    np.testing.assert_allclose(result.field.mean, [10, 11, 12, 9, 10, 11], atol=0.3)


def test_a_set_value_is_toml_or_else_text():
    settings = load_config(SAMPLE, ["seed=7", "kernel.family=wendland", "predict.grid = [4, 5]"]).settings
    assert (settings.seed, settings.kernel.family, settings.predict.grid) == (7, "wendland", (4, 5))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "run.toml").write_text("# 20 °C\n" + SAMPLE.read_text(), encoding, newline="\r\n")
    assert load_config(tmp_path / "run.toml").settings == load_config(SAMPLE).settings


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("version=2", "version 1, not 2"),
        ("kernal.support=1", 'Did you mean "kernel"'),
        ("kernel.family=sperical", 'Did you mean "spherical"'),
        ("kernel.support=0", "kernel.support: should be greater than 0"),
        ("kernel.support=far", "kernel.support: should be a valid number"),
        ("kernel.variance=nan", "kernel.variance"),
        ("kernel.variance=true", "kernel.variance"),
        ("seed.x=1", '"seed" is not a section'),
        ("support", "section.key=value"),
        ("mean.knots=[1, 2]", 'goes with kind = "spline"'),
        ("network.agents=10", "10 agents cannot share 9 sensors"),
        ("network.agents=0", "network.agents"),
        ("network.agents={a = [1]}", 'no agent owns sensor "2"'),
        ("network.transport=tcp", "simulator"),
        ("predict.grid=[5]", "an entry for each coordinate"),
        ("predict.points=p.csv", "not both"),
        ("synthetic.truth=x + q", 'unknown name "q"'),
        ("synthetic.truth=1 / x", "must be finite"),
        ("synthetic.sensors=10", "Try 9"),
        ("transform.offset=-100", "no logarithm"),
        ("faults.loss=1", "faults.loss"),
    ],
)
def test_a_wrong_setting_is_named(override, words):
    with pytest.raises(InputError, match=words):
        prepare(load_config(SAMPLE, [override]))


@pytest.mark.parametrize(
    "overrides",
    [
        ["predict.grid=[100000, 100000]"],
        ["synthetic.sensors=1_000_000_000"],
        ["synthetic.counts=[1_000_000_000]"],
        ["synthetic.sensors=40000", "network={}", "solver.method=exact"],
        ["synthetic.sensors=62500", 'network={agents = "per-sensor"}', "kernel.support=0.02"],
    ],
    ids=str,
)
def test_input_past_a_limit_is_refused_before_any_agent_starts(overrides):
    with pytest.raises(LimitError, match="past the limit"):
        prepare(load_config(SAMPLE, overrides))


def test_broken_toml_names_the_file_and_the_line(tmp_path):
    (tmp_path / "run.toml").write_text("seed = 1\n[kernel\n")
    with pytest.raises(InputError, match=r"run\.toml.*line 2"):
        load_config(tmp_path / "run.toml")
