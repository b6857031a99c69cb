"""The memory of one idle node, beside that of a Python that has only imported numpy and scipy.

Three `fieldmesh agent` processes share the example `meadow`, fit its kernel, and answer a query.
Run it with `python -m benchmarks.network.idle_node`. It exits with 1 if a node is past the target.
"""

import asyncio
import subprocess
import sys
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path

import psutil

from fieldmesh import configs
from fieldmesh.runner.deploy import deploy
from fieldmesh.runner.fleet.broker import own_broker

TARGET_MB = 120
IDLE_SECONDS = 5
FIELDMESH = [sys.executable, "-m", "fieldmesh.runner.cli"]
BARE = "import numpy, scipy.linalg, scipy.sparse, scipy.spatial; print(flush=True); input()"


def megabytes(process: subprocess.Popen[bytes]) -> float:
    return psutil.Process(process.pid).memory_info().rss / 1e6


def bare_python() -> float:
    with subprocess.Popen(
        [sys.executable, "-c", BARE], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as bare:
        assert bare.stdout is not None
        bare.stdout.readline()
        size = megabytes(bare)
        bare.communicate(b"\n")
    return size


async def idle_node(transport: str) -> tuple[float, float]:
    """The largest node's resident memory in MB, and the share of one core that it takes."""
    async with AsyncExitStack() as stack:
        site = stack.enter_context(tempfile.TemporaryDirectory())
        settings = ["network.agents=3", "kernel={}", f"network.transport={transport}"]
        if transport == "mqtt":
            broker = await stack.enter_async_context(own_broker())
            settings += [f"network.broker={broker}", "live.results=results/{agent}"]
        nodes: list[subprocess.Popen[bytes]] = []
        for folder in deploy(
            Path(configs.__file__).with_name("meadow.toml"), site, settings
        ).folders.values():
            nodes.append(
                stack.enter_context(subprocess.Popen([*FIELDMESH, "agent", folder], stderr=subprocess.PIPE))
            )
            stack.callback(nodes[-1].terminate)
        for node in nodes:
            if not any(b"estimate done" in line for line in node.stderr or ()):
                raise SystemExit("a node stopped before its first estimate")
        subprocess.run([*FIELDMESH, "query", site, "--at", "50,50"], check=True, capture_output=True)
        watched = psutil.Process(max(nodes, key=megabytes).pid)
        load = watched.cpu_percent(IDLE_SECONDS)
        return max(map(megabytes, nodes)), load


def main() -> None:
    bare, sizes = bare_python(), list[float]()
    print(f"numpy and scipy alone: {bare:.0f} MB")
    for transport in ("tcp", "mqtt"):
        size, load = asyncio.run(idle_node(transport))
        sizes.append(size)
        print(f"idle node on {transport}: {size:.0f} MB, {size / bare:.2f} times that; {load:.1f}% of a core")
    if max(sizes) > TARGET_MB:
        sys.exit(f"past the target of {TARGET_MB} MB")


if __name__ == "__main__":
    main()
