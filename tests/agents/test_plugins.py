import json

import numpy as np
import oracle
import pytest

from fieldmesh.agents.plugins import load_plugins
from fieldmesh.model import ExplicitMean, InputError, KernelFamily
from fieldmesh.runner import estimate

KERNEL, NOISE = {"family": "askey", "variance": 0.05, "support": 0.4}, {"variance": 0.04}
POSITIONS = np.random.default_rng(1).random((20, 2))
VALUES = 3 * np.exp(-2 * POSITIONS[:, 0]) + 0.2 * np.sin(9 * POSITIONS[:, 1])
POINTS = POSITIONS[:5] + 0.01


def run(**options):
    return estimate(
        POSITIONS, VALUES, POINTS, **{"kernel": KERNEL, "noise": NOISE, "network": {"agents": 3}} | options
    )


def own_kernel(family, **options):
    return run(kernel=KERNEL | {"family": "own"}, plugins={"own": family}, **options)


def test_an_own_kernel_equals_the_dense_oracle(monkeypatch):
    monkeypatch.setitem(oracle.PROFILES, "own", lambda r: (1 - r) ** 3)
    result = own_kernel(KernelFamily(lambda r: (1 - r) ** 3))
    assert result.summary.kernel["family"] == "own"
    oracle.assert_matches(
        result.field, oracle.krige(KERNEL | {"family": "own"}, NOISE, POSITIONS, VALUES, POINTS)
    )


def test_the_numbers_of_an_own_kernel_are_fitted_like_those_of_any():
    own = run(kernel={"family": "own"}, plugins={"own": KernelFamily(lambda r: (1 - r) ** 2)})
    assert own.summary.kernel == pytest.approx(
        run(kernel={"family": "askey"}).summary.kernel | {"family": "own"}
    )


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (KernelFamily(lambda r: 1 - r, max_dimension=1), "valid in up to 1 dimension"),
        (KernelFamily(lambda r: 2 - r), "1 at r = 0"),
        (KernelFamily(lambda r: np.sin(r) / r), "1 at r = 0"),
        (KernelFamily(lambda r: max(0, 1 - r)), "failed on an array of r"),
        (KernelFamily(np.ones_like), "not positive definite"),
        (np.cos, "must be a fieldmesh.model.KernelFamily"),
    ],
)
def test_a_kernel_that_is_not_valid_is_refused(family, message):
    with pytest.raises(InputError, match=message):
        own_kernel(family, noise={"variance": 1e-6})


def decay(at, gamma):
    return gamma["a"] * np.exp(-gamma["k"] * at["depth"])


def decay_slopes(at, gamma):
    return {"a": np.exp(-gamma["k"] * at["depth"]), "k": -at["depth"] * decay(at, gamma)}


@pytest.mark.parametrize("derivatives", [None, decay_slopes])
def test_an_own_explicit_mean_equals_the_same_formula(derivatives):
    parameters = {"a": [0, 9], "k": [0, 9]}
    depth = {"covariates": {"depth": POSITIONS[:, 0]}, "point_covariates": {"depth": POINTS[:, 0]}}
    mean = {"kind": "plugin", "plugin": "own", "covariates": ["depth"], "parameters": parameters}
    own = run(mean=mean, plugins={"own": ExplicitMean(decay, derivatives=derivatives)}, **depth)
    formula = run(mean={"kind": "formula", "formula": "a * exp(-k * x)", "parameters": parameters})
    assert own.summary.hyperparameters == pytest.approx(formula.summary.hyperparameters)
    np.testing.assert_allclose(
        [own.field.mean, own.field.std], [formula.field.mean, formula.field.std], atol=1e-7
    )


@pytest.mark.parametrize(
    ("plugins", "message"),
    [
        ({}, r'no plug-in "own".* own = "file.py:attribute" under \[plugins\]'),
        ({"own": decay}, "must be a fieldmesh.model.ExplicitMean or ImplicitMean, not a function"),
        ({"own": ExplicitMean(decay)}, r"failed at .* KeyError: 'a' \(test_plugins.py, line \d+\)"),
        ({"own": ExplicitMean(lambda at, gamma: np.zeros(99))}, "failed at .* ValueError"),
        ({"own": ExplicitMean(lambda at, gamma: at["x"].sort())}, "read-only"),
        (
            {"own": ExplicitMean(lambda at, gamma: 0, derivatives=lambda at, gamma: {"b": 1})},
            'derivative by "b"',
        ),
        ({"askey": KernelFamily(np.ones_like)}, "name of a built-in kernel"),
    ],
)
def test_a_missing_or_broken_mean_is_a_clear_error(plugins, message):
    with pytest.raises(InputError, match=message):
        run(mean={"kind": "plugin", "plugin": "own"}, plugins=plugins)


def test_the_name_of_a_plugin_is_never_imported(tmp_path, monkeypatch):
    (tmp_path / "marker.py").write_text("open('ran', 'w').close()")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="no plug-in"):
        run(mean={"kind": "plugin", "plugin": "marker.py:mean"})
    assert not (tmp_path / "ran").exists()


def test_plugins_load_from_a_file_or_a_module(tmp_path):
    (tmp_path / "own.py").write_text("first = second = object()")
    found = load_plugins({"a": "own.py:first", "b": "own.py:second", "c": "math:pi"}, tmp_path)
    assert found["a"] is found["b"] and found["c"] == np.pi


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("own.py", "file.py:attribute"),
        ("gone.py:a", "gone.py"),
        ("own.py:b", "no attribute 'b'"),
        ("bad.py:a", "SyntaxError"),
    ],
)
def test_a_plugin_that_cannot_be_loaded_is_a_clear_error(tmp_path, reference, message):
    (tmp_path / "own.py").write_text("a = 1")
    (tmp_path / "bad.py").write_text("a =")
    with pytest.raises(InputError, match=f"plugins.mine: .*{message}"):
        load_plugins({"mine": reference}, tmp_path)


def test_a_config_names_the_code_and_the_columns_that_it_reads(cli, tmp_path):
    rows = [f"{x},{x * x},{2 * x * x}" for x in range(5)]
    (tmp_path / "readings.csv").write_text("\n".join(["x,depth,value", *rows]))
    (tmp_path / "own.py").write_text(
        "from fieldmesh.model import ImplicitMean\n"
        "own = ImplicitMean(lambda at: [[] for _ in at['x']], lambda at, mu, g: mu[0] - g['a'] * at['depth'][0])"
    )
    (tmp_path / "run.toml").write_text(
        'data.readings = "readings.csv"\nplugins.own = "own.py:own"\nnoise.variance = 0.1\n'
        'kernel = {family = "askey", variance = 1, support = 2}\n'
        'mean = {kind = "plugin", plugin = "own", covariates = ["depth"], parameters.a = [0, 9]}'
    )
    done = cli("run", "run.toml", "--out", "out", "--no-plot")
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["hyperparameters"][
        "a"
    ] == pytest.approx(2)
