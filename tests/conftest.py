import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).parent.parent

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# A shell starts a background job with Ctrl-C ignored, and the programs that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """As every host of agents does, so that results can be compared bit for bit."""
    import scipy.linalg  # noqa: F401  (the limit covers only libraries that are loaded)

    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real data sets. In CI it must be there."""
    folder = Path(os.environ.get("FIELDMESH_DATA", ROOT.parent / "shared" / "data")).absolute()
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; set FIELDMESH_DATA")
    return folder


@pytest.fixture
def cli(tmp_path):
    """Runs `fieldmesh` with these arguments in the test's own folder."""

    def call(*arguments, timeout=180):
        command = [sys.executable, "-m", "fieldmesh.runner.cli", *map(str, arguments)]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, timeout=timeout, check=False
        )

    return call
