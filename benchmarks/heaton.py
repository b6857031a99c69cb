"""The satellite benchmark of Heaton et al. (2019), beside its published scores."""

import csv
import os
from pathlib import Path

import numpy as np

from .measure import FIELDMESH, measure, show

_CONFIG = Path(__file__).with_suffix(".toml").absolute()


def satellite(work: Path) -> None:
    folder = Path(os.environ.get("FIELDMESH_DATA", "../shared/data")).absolute() / "heaton"
    if not folder.is_dir():
        print(f"\nSkipped the satellite benchmark: there is no {folder}. Set FIELDMESH_DATA.")
        return
    files = f"--set=data.readings={folder / 'train.csv'}", f"--set=predict.points={folder / 'test.csv'}"
    cost = measure(*FIELDMESH, "run", _CONFIG, *files, "--out=heaton", cwd=work)
    field = np.genfromtxt(work / "heaton/field.csv", delimiter=",", names=True)
    error = np.abs(field["mean"] - np.genfromtxt(folder / "test.csv", delimiter=",", names=True)["value"])
    scores = error.mean(), np.sqrt(np.mean(error**2)), np.mean(error <= 1.96 * field["std_reading"])
    rows: list[list[object]] = [["fieldmesh", *scores, *cost]]
    with (folder / "published_scores.csv").open() as file:
        for row in sorted(csv.DictReader(file), key=lambda row: float(row["RMSE"])):
            rows.append([row["method"], row["MAE"], row["RMSE"], row["coverage"], "", ""])
    show("The satellite benchmark", ["method", "MAE", "RMSE", "coverage", "seconds", "MB"], rows)
