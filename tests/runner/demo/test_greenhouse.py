import json
import signal
import subprocess
import time
from urllib.request import ProxyHandler, build_opener

import pytest
from deployed import FIELDMESH, PATIENCE, free_port, process

from fieldmesh.runner.demo.greenhouse import temperature

IN_BACKGROUND = ("sh", "-c", 'trap "" INT; exec "$@"', "sh")  # as a script's & starts it


@pytest.mark.parametrize(
    ("shell", "stop"), [((), signal.SIGINT), (IN_BACKGROUND, signal.SIGTERM)], ids=["ctrl-c", "job"]
)
def test_the_demo_prints_its_address_maps_the_greenhouse_and_stops_cleanly(tmp_path, shell, stop):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": tmp_path}
    with process(*shell, *FIELDMESH, "demo", "--web", f"127.0.0.1:{free_port()}", **pipes) as demo:
        address, deadline = demo.stdout.readline().split()[-1], time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            field = json.load(build_opener(ProxyHandler({})).open(f"{address}api/field?at=56,5"))
            if (field["left_out"], field["silent"], field["partial"]) == (["A7"], ["B7"], False):
                break
            time.sleep(0.5)
        assert (field["left_out"], field["silent"]) == (["A7"], ["B7"])
        assert field["points"][0]["mean"] == pytest.approx(temperature(56, 5, time.time()), abs=1.5)
        demo.send_signal(stop)
        assert demo.wait(PATIENCE) == 0 and not demo.stderr.read() and not list(tmp_path.iterdir())
