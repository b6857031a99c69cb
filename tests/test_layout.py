"""The shape of the project: which way imports point, what start-up loads, and what an install holds."""

import ast
import graphlib
import importlib
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import warnings
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
STANDS_ON = {
    "model": [],
    "views": ["model"],
    "files": ["model"],
    "protocols": ["model"],
    "transport": ["model", "protocols"],
    "agents": ["model", "protocols", "transport", "views"],
    "runner": ["model", "protocols", "transport", "views", "files", "agents"],
}
LAYERS = list(STANDS_ON)
SOURCE = [path for layer in LAYERS for path in sorted((ROOT / layer).rglob("*.py"))]


def imports(path):
    """What a file imports, as the parts of each name. A relative import starts from the project's root."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = [*package[: len(package) - node.level + 1]] if node.level else []
            yield from (
                [*start, *(node.module.split(".") if node.module else []), alias.name] for alias in node.names
            )


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    forbidden = {*LAYERS, "fieldmesh", "pickle"} - {layer, *STANDS_ON[layer]}
    if layer in ("model", "protocols"):
        forbidden |= {"asyncio", "socket", "time", "random"}
    found = [(path.name, name) for path in (ROOT / layer).rglob("*.py") for name in imports(path)]
    assert found and not [(file, name) for file, name in found if name[0] in forbidden]


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["example"]])
def test_help_loads_neither_numpy_nor_scipy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "fieldmesh.runner.cli", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded and not loaded & {"numpy", "scipy", "matplotlib"}


def test_every_folder_of_source_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {
        path.parent.relative_to(ROOT)
        for layer in [*LAYERS, "configs"]
        for path in (ROOT / layer).rglob("*.py")
    }
    assert set(listed) == {".".join(["fieldmesh", *folder.parts]) for folder in folders}


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_installed_elsewhere_it_copies_out_an_example_and_runs_it(tmp_path, way):
    """The clean environment borrows the dependencies, but not the checkout, from this one."""

    def call(*command, cwd=tmp_path):
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith(("GIT_", "PYTHONPATH"))
        }
        done = subprocess.run(
            [*map(str, command)], cwd=cwd, env=environment, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    source, clean = tmp_path / "source", tmp_path / "clean"
    for folder in [*LAYERS, "configs"]:
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    venv.create(clean, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(clean)}))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    pip, offline = (clean / "bin/python", "-m", "pip"), ("--no-deps", "--no-index", "--no-build-isolation")
    if way == "wheel":
        call(*pip, "wheel", *offline, source)
        (target,) = tmp_path.glob("fieldmesh-*.whl")
    else:
        who = ("-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
        for step in (("init",), ("add", "."), (*who, "commit", "-m", "Test")):
            call("git", *step, cwd=source)
        target = f"git+{source.as_uri()}"
    call(*pip, "install", *offline, "--ignore-installed", target)
    shutil.rmtree(source)

    assert str(clean) in call(clean / "bin/python", "-c", "import fieldmesh.model as m; print(m.__file__)")
    assert len(list(packages.glob("fieldmesh/*/py.typed"))) == len(LAYERS) + 1
    call(clean / "bin/fieldmesh", "example", "spline", "work")
    call(clean / "bin/fieldmesh", "run", "work/spline.toml", "--out", "result")
    assert {path.name for path in (tmp_path / "result").iterdir()} == {
        "field.csv",
        "sensors.csv",
        "summary.json",
        "field.png",
        "field.html",
    }


PUBLIC = {
    "fieldmesh.agents": "Health NetworkSummary Node NodeEstimate",
    "fieldmesh.model": "ExplicitMean FieldmeshError ImplicitMean InputError KernelFamily LimitError RunError",
    "fieldmesh.model.errors": "FieldmeshError InputError LimitError RunError",
    "fieldmesh.model.limits": "SENSORS AGENTS POINTS",
    "fieldmesh.protocols": "Algorithm Floats Message Participant",
    "fieldmesh.runner": "Result SensorTable Summary estimate estimate_async run run_async validate validate_async "
    "Study study FittedField load",
    "fieldmesh.runner.cli": "main",
    "fieldmesh.runner.deploy": "deploy node_setup",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_released_names_import_from_where_they_did(module):
    found = importlib.import_module(module)
    assert not [name for name in PUBLIC[module].split() if not hasattr(found, name)]
    assert set(getattr(found, "__all__", ())) <= set(PUBLIC[module].split()), "List the new name above."


def test_each_folder_says_what_it_holds():
    for folder in {path.parent for path in SOURCE}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8"))), folder


def test_each_folder_of_tests_has_its_folder_of_source():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert folders and not [folder for folder in folders if not (ROOT / folder).is_dir()]


def test_no_class_name_has_two_meanings():
    trees = (ast.parse(path.read_text("utf-8")) for path in SOURCE)
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert names and not [name for name, count in names.items() if count > 1 and name[0] != "_"]


def test_no_modules_import_each_other():
    """Also not in a longer ring, inside a function, or for types alone."""
    modules = {path.relative_to(ROOT).with_suffix("").parts: path for path in SOURCE}
    graph = {
        module: {
            part for name in imports(path) for part in (tuple(name), tuple(name[:-1])) if part in modules
        }
        for module, path in modules.items()
    }
    assert any(graph.values())
    graphlib.TopologicalSorter(graph).prepare()


def test_a_deprecated_call_of_ours_fails_its_test():
    with pytest.raises(DeprecationWarning):
        warnings.warn_explicit("old", DeprecationWarning, "store.py", 1, module="fieldmesh.agents.node")
