"""The command line. Each command imports what it needs only when it runs."""

import os


def main() -> None:
    # The last bits of a product depend on the number of threads, and a result must not.
    for library in ("OPENBLAS", "MKL", "OMP"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own keeps what a file's reading took
    from .app import launch

    launch()
