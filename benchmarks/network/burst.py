"""What a burst of readings over MQTT costs a node: `python -m benchmarks.network.burst [READINGS] [OTHER/bin/python]`.

The node and Mosquitto run on the files of `deploy`, with TLS. A second run kills the node twice in the midst of
the burst, and exits with 1 if a reading is then lost or doubled. With another release's Python, it measures that.
"""

import sqlite3
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import paho.mqtt.client as paho
import psutil
from paho.mqtt.enums import CallbackAPIVersion

from fieldmesh.runner.fleet.broker import find_mosquitto

SENSORS, PORT = 50, 28_883
CONFIG = f"""
data.sensors = "sensors.csv"
kernel = {{ family = "wendland", variance = 1.0, support = 3.0 }}
noise.variance = 0.1
network = {{ agents = 1, broker = "mqtts://127.0.0.1:{PORT}" }}
deploy.port = {PORT + 1}
live = {{ window = 3600, every = 3600, sources = [{{ topic = "in/{{sensor}}" }}] }}
"""


def burst(python: str, folder: Path, readings: int, kills: int) -> tuple[float, list[float]]:
    """The CPU seconds of the node's last life, from when it listened, and the values in its store."""
    fieldmesh, site = [python, "-m", "fieldmesh.runner.cli"], folder / "site"
    rows = "".join(f"s{sensor},{sensor % 7},{sensor // 7}\n" for sensor in range(SENSORS))
    (folder / "sensors.csv").write_text("sensor,x,y\n" + rows)
    (folder / "run.toml").write_text(CONFIG)
    subprocess.run(
        [*fieldmesh, "deploy", "run.toml", "--out", site], cwd=folder, check=True, capture_output=True
    )

    def query(what: str) -> list[float]:
        with closing(sqlite3.connect(site / "gateway-1" / "readings.sqlite")) as database:
            return [row[0] for row in database.execute(f"SELECT {what} FROM readings")]

    with ExitStack() as stack:

        def start(*command: str | Path, ready: str) -> psutil.Popen:
            log = folder / "log"
            running = stack.enter_context(
                psutil.Popen(command, cwd=folder, stderr=stack.enter_context(log.open("w")))
            )
            stack.callback(lambda: running.is_running() and running.kill())
            wait_until(lambda: ready in log.read_text(errors="replace"))
            log.unlink()
            return running

        start(find_mosquitto() or "mosquitto", "-c", site / "_broker" / "mosquitto.conf", ready="running")
        node = start(*fieldmesh, "agent", site / "gateway-1", ready="live topics ready")
        before, device = sum(node.cpu_times()[:2]), connect(site)
        stack.callback(device.loop_stop)
        stack.callback(device.disconnect)
        for number in range(readings):
            sent = device.publish(f"in/s{number % SENSORS}", str(value_of(number)), qos=1)
            if number % 1000 == 999:
                sent.wait_for_publish()
            if number and number % (readings // (kills + 1) + 1) == 0:
                node.kill()
                node.wait()
                node, before = start(*fieldmesh, "agent", site / "gateway-1", ready="live topics ready"), 0.0
        wait_until(lambda: query("count(*)")[0] >= readings)
        time.sleep(1)
        return sum(node.cpu_times()[:2]) - before, query("value")


def value_of(number: int) -> float:
    return 20 + number / (1 << 20)


def connect(site: Path) -> paho.Client:
    device = paho.Client(CallbackAPIVersion.VERSION2)
    device.username_pw_set("_devices", (site / "_devices" / "password").read_text().strip())
    device.tls_set_context(ssl.create_default_context(cafile=site / "_devices" / "ca.pem"))
    device.max_inflight_messages_set(0)
    device.connect("127.0.0.1", PORT)
    device.loop_start()
    return device


def wait_until(holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 600
    while not holds():
        if time.monotonic() > deadline:
            sys.exit("the node has not stored all readings in ten minutes")
        time.sleep(0.2)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    with tempfile.TemporaryDirectory() as scratch:
        seconds, _ = burst(
            sys.argv[2] if len(sys.argv) > 2 else sys.executable, Path(scratch), count, kills=0
        )
    print(f"{count:,} readings cost the node {seconds:.1f} CPU seconds.", flush=True)
    if len(sys.argv) < 3:
        with tempfile.TemporaryDirectory() as scratch:
            _, values = burst(sys.executable, Path(scratch), count, kills=2)
        lost, doubled = count - len(set(values)), len(values) - len(set(values))
        print(f"With two kills: {lost:,} lost, {doubled:,} doubled.")
        sys.exit(1 if lost or doubled else 0)
