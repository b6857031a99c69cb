"""The plate example over 20 seeds: where the heater is found, and the field's error beside a constant mean's."""

import tomllib
from importlib.resources import files

import numpy as np

from fieldmesh.model.formula import Formula
from fieldmesh.runner import run

from .measure import show

_HEATER = np.array([0.62, 0.37])
_HALF_SPACING = 1 / 18


def main() -> None:
    plate = tomllib.loads((files("fieldmesh.configs") / "plate.toml").read_text("utf-8"))
    plate |= {
        "network": {"agents": 1},
        "predict": {"grid": [50, 50]},
    }  # the grouping does not change the answer
    truth, rows = Formula(plate["synthetic"]["truth"]), []
    for name, change in {
        "poisson, kernel given": {},
        "poisson, kernel fitted": {"kernel": {}},
        "constant, kernel fitted": {"kernel": {}, "mean": {}},
    }.items():
        results = [run(plate | change | {"seed": seed}) for seed in range(1, 21)]
        errors = np.array([result.field.mean - truth.at(result.field.points) for result in results])
        covered = np.abs(errors) <= 1.96 * np.array([result.field.std for result in results])
        rows.append([name, float(np.sqrt(np.square(errors).mean())), float(covered.mean()), "", ""])
        if "mean" not in change:
            found = [[result.summary.hyperparameters[axis] for axis in ("x0", "y0")] for result in results]
            misses = np.linalg.norm(found - _HEATER, axis=1)
            rows[-1][3:] = int((misses <= _HALF_SPACING).sum()), float(misses.max())
    show("The plate", ["mean", "RMSE", "band covers", "heaters within half a spacing", "largest miss"], rows)


if __name__ == "__main__":
    main()
