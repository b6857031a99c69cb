"""Large real data with no settings, beside GPBoost: python -m benchmarks.maps.heaton [heaton] [sample] [purpleair]

`heaton` is the satellite benchmark of Heaton et al. (2019), and `sample` trains on 20,000 of its cells.
"""

import csv
import importlib.util
import os
import sys
from pathlib import Path

import numpy as np

from ..measure import FIELDMESH, measure_cpu, show

DATA = Path(os.environ.get("FIELDMESH_DATA", "../shared/data")).absolute()
SETS = ("heaton", "sample", "purpleair")
_GPBOOST = Path(__file__).absolute().parents[1] / "peers" / "fitted_gpboost.py"
_SAMPLE = 20_000


def satellite(work: Path, names: tuple[str, ...] = SETS) -> None:
    if not (DATA / "heaton").is_dir():
        print(f"\nSkipped the satellite benchmark: there is no {DATA / 'heaton'}. Set FIELDMESH_DATA.")
        return
    rows = [row for name in names for row in _compare(name, work)]
    header = ["data", "tool", "MAE", "RMSE", "coverage", "CPU seconds", "MB", "time ratio"]
    show("Beside GPBoost", header, rows)
    if "heaton" in names:
        with (DATA / "heaton/published_scores.csv").open() as file:
            published = sorted(csv.DictReader(file), key=lambda row: float(row["RMSE"]))
        header = ["method", "MAE", "RMSE", "coverage"]
        show("The competition's scores", header, [[row[key] for key in header] for row in published])


def _compare(name: str, work: Path) -> list[list[object]]:
    folder = DATA / ("heaton" if name == "sample" else name)
    train, test = _sample(folder, work) if name == "sample" else folder / "train.csv", folder / "test.csv"
    ours = *FIELDMESH, "run", train, f"--set=predict.points={test}", f"--out={name}", "--no-plot"
    runs = {"fieldmesh": (measure_cpu(*ours, cwd=work), work / name / "field.csv")}
    if importlib.util.find_spec("gpboost"):
        out = work / f"{name}-gpboost.csv"
        runs["GPBoost"] = measure_cpu(sys.executable, _GPBOOST, train, test, out, cwd=work), out
    first = runs["fieldmesh"][0].seconds
    return [
        [name, tool, *_scores(out, test), *cost, cost.seconds / first] for tool, (cost, out) in runs.items()
    ]


def _sample(folder: Path, work: Path) -> Path:
    header, *lines = (folder / "train.csv").read_text().splitlines()
    chosen = np.sort(np.random.default_rng(0).choice(len(lines), _SAMPLE, replace=False))
    (work / "sample.csv").write_text("\n".join([header, *(lines[row] for row in chosen)]) + "\n")
    return work / "sample.csv"


def _scores(found: Path, test: Path) -> list[str]:
    field, truth = (np.genfromtxt(path, delimiter=",", names=True) for path in (found, test))
    error = np.abs(field["mean"] - truth["value"])
    covered = np.mean(error <= 1.96 * field["std_reading"])
    return [f"{error.mean():.3f}", f"{np.sqrt(np.mean(error**2)):.3f}", f"{covered:.1%}"]


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SETS):
        sys.exit(f"Unknown: {', '.join(unknown)}. The sets are {', '.join(SETS)}.")
    (folder := Path("out/bench").absolute()).mkdir(parents=True, exist_ok=True)
    satellite(folder, tuple(sys.argv[1:]) or SETS)
