"""A broker on loopback for the length of one run: Mosquitto where it is installed, and otherwise amqtt."""

import asyncio
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import asynccontextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

from ...model.errors import InputError, RunError
from .child import Forked

_START_SECONDS = 60.0
_STOP_SECONDS = 6.0


def find_mosquitto() -> str | None:
    # Debian puts it in a folder that is on root's path only.
    return shutil.which("mosquitto") or shutil.which(
        "mosquitto", path=f"/usr/sbin{os.pathsep}/usr/local/sbin"
    )


@asynccontextmanager
async def own_broker(port: int | None = None) -> AsyncGenerator[str]:
    """Gives the broker's URL."""
    program = find_mosquitto()
    if program is None and find_spec("amqtt") is None:
        raise InputError(
            'network.transport = "mqtt" needs a broker. Give network.broker, or install Mosquitto or amqtt.'
        )
    if port is None:
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = int(free.getsockname()[1])
    command = [
        sys.executable,
        "-P",
        str(Path(__file__).with_name("broker_main.py")),
        str(port),
        program or "",
    ]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    try:
        deadline = time.monotonic() + _START_SECONDS
        while not _listening(port):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RunError(f"The broker ({program or 'amqtt'}) did not start on port {port}.")
            await asyncio.sleep(0.02)
        yield f"mqtt://127.0.0.1:{port}"
    finally:
        await stop_processes([process])


async def stop_processes(processes: Sequence["subprocess.Popen[bytes] | Forked"]) -> None:
    """Each ends by itself when its standard input closes. One that does not is killed."""
    try:
        for process in processes:
            if process.stdin is not None:
                with suppress(OSError):
                    process.stdin.close()
        deadline = time.monotonic() + _STOP_SECONDS
        while any(process.poll() is None for process in processes) and time.monotonic() < deadline:
            await asyncio.sleep(0.005)
    finally:
        deadline = time.monotonic() + 0.2  # on a second Ctrl-C, they still get a moment
        for process in processes:
            while process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.005)
            process.kill()
            process.wait()


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
