"""`make bench` runs every part; `make bench ONLY="times radio"` some. Results go to out/bench."""

import subprocess
import sys

_MODULES = {
    "": "times reading",
    "maps.": "heaton fitting defaults layouts fitted_cost poisson plate physics areas fitted_field fleets "
    "over_time span",
    "network.": "radio roster traces traffic idle_node optimisers frameworks soak burst history",
    "web.": "page load",
}
# Each can also be run alone, as `python -m benchmarks.maps.heaton`.
_PARTS = {name: f"benchmarks.{folder}{name}" for folder, names in _MODULES.items() for name in names.split()}


def main(parts: list[str]) -> None:
    if unknown := set(parts) - set(_PARTS):
        sys.exit(f"Unknown: {', '.join(unknown)}. The parts are {', '.join(_PARTS)}.")
    if failed := [part for part in parts if not _passes(part)]:
        sys.exit(f"Failed, or past a target: {', '.join(failed)}.")


def _passes(part: str) -> bool:
    print(f"\n## {part}", flush=True)
    return not subprocess.run([sys.executable, "-m", _PARTS[part]], check=False).returncode


main(sys.argv[1:] or list(_PARTS))
