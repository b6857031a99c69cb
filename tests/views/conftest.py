import numpy as np
import pytest

from fieldmesh.runner import run

GIVEN = {"kernel": {"family": "wendland", "variance": 9.0, "support": 8.0}, "noise": {"variance": 0.01}}


@pytest.fixture(scope="session")
def mapped(tmp_path_factory):
    """Runs on a table of readings, given by its columns, and gives the result and the output folder."""

    def mapped(columns, plot=True, **sections):
        folder = tmp_path_factory.mktemp("run")
        rows = zip(*np.broadcast_arrays(*columns.values()), strict=True)
        (folder / "readings.csv").write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]))
        config = GIVEN | {"network": {"agents": 2}} | sections
        config["data"] = {"readings": str(folder / "readings.csv"), "unit": "°C"} | sections.get("data", {})
        return run(config, out=folder / "out", plot=plot), folder / "out"

    return mapped


@pytest.fixture(scope="session")
def lopsided(grid):
    """Sensors 2 apart over 12 by 8, on a field that rises to the east and, much faster, to the north."""
    x, y = grid(range(0, 13, 2), range(0, 9, 2)).T
    return {"sensor": [f"s{row}" for row in range(len(x))], "x": x, "y": y, "value": 10 + 0.2 * x + y}
