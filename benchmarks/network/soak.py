"""A month of 54 sensors with daily faults, on a virtual clock: `python -m benchmarks.network.soak [MODE] [DAYS]`.

Every answer is checked against the dense solver. It exits with 1 if memory or a store grows, or if healthy nodes
answer less than 99.9% of the queries.
"""

import sys
import tempfile
import time
from pathlib import Path

import psutil

sys.path.extend(str(Path(__file__).parents[2] / folder) for folder in ("tests", "tests/oracles"))
from virtual.soak import HISTORY, soak

ANSWERED = 0.999
GROWTH = 1.02, 1.5  # of memory, and of a store, in which a backlog may have made room once


def run(mode: str, days: int) -> bool:
    def told(day) -> None:
        resident = psutil.Process().memory_info().rss / 1e6
        print(
            f"{day.blocks:>9,} {resident:>11.0f} {day.store / 1e3:>9.0f} {day.log / 1e3:>7.0f} "
            f"{day.history / 1e3:>11.0f} "
            f"{day.answered:>8,} {day.asked:>6,}  {', '.join(day.faults)}",
            flush=True,
        )

    print(f"\n{mode}\n   blocks resident MB  store kB  log kB  history kB answered  asked  faults")
    began = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        first, *_, last = found = soak(Path(folder), mode, days, told=told)
    memory, store = (
        max(getattr(day, key) for day in found) / getattr(first, key) for key in ("blocks", "store")
    )
    # The history is set against the day when it was full.
    store = max(store, last.history / found[min(HISTORY, days - 1)].history)
    print(
        f"{mode}: {last.answered / last.asked:.3%} answered, {last.judged:,} answers checked; against the first day, "
        f"memory at most ×{memory:.3f} and the store ×{store:.2f}; {time.process_time() - began:.0f} CPU seconds"
    )
    return last.answered >= ANSWERED * last.asked and memory <= GROWTH[0] and store <= GROWTH[1]


if __name__ == "__main__":
    modes, days = sys.argv[1:2] or ["tree", "share"], int(sys.argv[2]) if len(sys.argv) > 2 else 30
    if failed := [mode for mode in modes if not run(mode, max(days, 2))]:
        sys.exit(f"past a target: {', '.join(failed)}")
