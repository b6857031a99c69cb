"""Runs a broker until standard input closes, which it does however the run ends, even by `kill -9`.

It is started as a script, with the port and the path of Mosquitto (empty for amqtt), so that it loads no numpy.
"""

import asyncio
import importlib
import logging
import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

_MOSQUITTO = """\
listener {port} 127.0.0.1
allow_anonymous true
max_queued_messages 100000
set_tcp_nodelay true
log_type error
"""


def _run_mosquitto(port: str, program: str) -> None:
    with tempfile.TemporaryDirectory(prefix="fieldmesh-") as folder:
        config = Path(folder, "mosquitto.conf")
        config.write_text(_MOSQUITTO.format(port=port))
        broker = subprocess.Popen([program, "-c", config], stdin=subprocess.DEVNULL)

        def watch() -> None:
            os.read(0, 1)
            broker.kill()

        threading.Thread(target=watch, daemon=True).start()
        broker.wait()


async def _run_amqtt(port: str) -> None:
    logging.disable()
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    await importlib.import_module("amqtt.broker").Broker(config).start()
    await asyncio.to_thread(os.read, 0, 1)
    os._exit(0)


if __name__ == "__main__":
    if sys.argv[2]:
        _run_mosquitto(*sys.argv[1:3])
    else:
        asyncio.run(_run_amqtt(sys.argv[1]))
