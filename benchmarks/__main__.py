"""`make bench` runs every part; `make bench ONLY="peers radio"` some. Results go to out/bench."""

import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure

from .maps.heaton import satellite
from .network.radio import on_the_radio
from .speed import Costs, at_scale, beside_peers

_SCRIPTS = {
    module.rpartition(".")[2]: f"benchmarks.{module}"
    for module in (
        *(
            "maps.fitting",
            "maps.defaults",
            "maps.layouts",
            "maps.fitted_cost",
            "maps.poisson",
            "maps.plate",
            "maps.areas",
            "maps.fitted_field",
            "maps.fleets",
        ),
        *("maps.over_time", "maps.span", "network.traces", "network.traffic", "network.idle_node"),
        *("network.optimisers", "network.frameworks"),
        *("network.roster", "network.soak", "network.burst", "network.history"),
        *("maps.physics", "reading", "web.page", "web.load"),
    )
}  # also run alone
_PARTS = ("peers", "scale", "radio", "heaton", *_SCRIPTS)


def plot(costs: Costs, rounds: dict[str, dict[int, int]], path: Path) -> None:
    panels = {
        "Seconds": {
            name: {size: cost.seconds for size, cost in line.items()} for name, line in costs.items()
        },
        "Peak memory, MB": {
            name: {size: cost.megabytes for size, cost in line.items()} for name, line in costs.items()
        },
        "Rounds of the ML step": rounds,
    }
    figure = Figure((13, 4.6), layout="constrained")
    for axes, (title, lines) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for name, line in lines.items():
            axes.loglog(*zip(*sorted(line.items()), strict=True), marker="o", label=name)
        axes.set(title=title, xlabel="sensors")
        axes.grid(alpha=0.3)
        if lines:
            axes.legend(fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.16))
    figure.savefig(path, dpi=90)
    print(f"\nThe plot is in {path}")


def main(parts: list[str]) -> None:
    if unknown := set(parts) - set(_PARTS):
        sys.exit(f"Unknown: {', '.join(unknown)}. The parts are {', '.join(_PARTS)}.")
    work = Path("out/bench").absolute()
    work.mkdir(parents=True, exist_ok=True)
    costs = beside_peers(work) if "peers" in parts else {}
    for name, line in (at_scale(work) if "scale" in parts else {}).items():
        costs[name] = line | costs.get(name, {})
    rounds = on_the_radio(work) if "radio" in parts else {}
    if "heaton" in parts:
        satellite(work)
    if costs or rounds:
        plot(costs, rounds, work / "benchmarks.png")
    if failed := [script for script in _SCRIPTS if script in parts and not _passes(script)]:
        sys.exit(f"Failed, or past a target: {', '.join(failed)}.")


def _passes(script: str) -> bool:
    print(f"\n## {script}", flush=True)
    return not subprocess.run([sys.executable, "-m", _SCRIPTS[script]], check=False).returncode


main(sys.argv[1:] or list(_PARTS))
