"""The shape of the project: which way imports point, what start-up loads, and what an install holds."""

import ast
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest

from fieldmesh.model import limits

ROOT = Path(__file__).parent.parent
LAYERS = ["model", "protocols", "transport", "agents", "runner"]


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
    forbidden = {*LAYERS[LAYERS.index(layer) + 1 :], "fieldmesh", "pickle"}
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


def test_the_docs_give_every_limit():
    rows = re.findall(
        r"^\| `(\w+)` \| ([\d,.e]+) \|", (ROOT / "docs/limits.md").read_text("utf-8"), re.MULTILINE
    )
    stated = {name: float(number.replace(",", "")) for name, number in rows}
    assert stated == {name: value for name, value in vars(limits).items() if name.isupper()}


def test_links_between_the_docs_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    links = [
        (page, link)
        for page in pages
        for link in re.findall(r"\]\(([^):#]+)[^):]*\)", page.read_text("utf-8"))
    ]
    assert links and not [(page.name, link) for page, link in links if not (page.parent / link).exists()]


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
    }
