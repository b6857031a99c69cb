"""The size of field.html, the time that it adds to a run, and the time that Chromium takes to draw it.

Run it with `python -m benchmarks.web.page`, or name some of the cases. It exits with 1 if one is past a target.
"""

import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from ..measure import show
from .browser import chromium

TARGET_MB, TARGET_SHARE, TARGET_SECONDS = 5, 0.1, 2
_ROOT = Path(__file__).parents[2]
_DATA = Path(os.environ.get("FIELDMESH_DATA", "../shared/data")).absolute()
# With a given kernel the run is shortest, and so the page's share of it is largest.
_GIVEN = {"kernel": {"family": "askey", "variance": 4.0, "support": 0.06}, "noise": {"variance": 0.1}}
_HEATON = {"data": {"readings": str(_DATA / "heaton/train.csv")}, **_GIVEN}
CASES = {
    "temperature": _ROOT / "configs/temperature.toml",
    "valley": _ROOT / "configs/valley.toml",
    "heaton": _HEATON,
    "heaton-million": _HEATON | {"predict": {"grid": [1250, 800]}},
}
_WHEN_DRAWN = """new MutationObserver(() => requestAnimationFrame(() => { window.drawnAt ??= performance.now(); }))
    .observe(document, { subtree: true, attributeFilter: ["data-drawn"] });"""


def write(name: str, out: Path) -> tuple[int, int, float, float]:
    """Sensors, values, and the CPU seconds of this whole process: up to the tables, and then for the page."""
    from fieldmesh.runner import run
    from fieldmesh.runner.scene import page
    from fieldmesh.views.backdrop import Backdrop

    result = run(CASES[name], out=out, plot=False)
    before = sum(os.times()[:4])
    (out / "field.html").write_bytes(page(result, Backdrop()))
    return result.summary.sensors_used, len(result.field.mean), before, sum(os.times()[:4]) - before


def draw(browser, path: Path) -> tuple[float, float]:
    """Seconds from opening the file to the frame after the map's, and CPU seconds of its tab."""
    with browser.new_page(viewport={"width": 1440, "height": 900}) as page:
        page.add_init_script(_WHEN_DRAWN)
        tools = page.context.new_cdp_session(page)
        tools.send("Performance.enable")
        page.goto(path.as_uri())
        seconds = page.wait_for_function("() => window.drawnAt", polling=200).json_value() / 1000
        metrics = {each["name"]: each["value"] for each in tools.send("Performance.getMetrics")["metrics"]}
    return seconds, metrics["ProcessTime"]


def main(names: list[str]) -> None:
    rows, missed = [], []
    for name in names:
        if name.startswith("heaton") and not (_DATA / "heaton").is_dir():
            print(f"Skipped {name}: there is no {_DATA / 'heaton'}. Set FIELDMESH_DATA.")
            continue
        with tempfile.TemporaryDirectory() as folder:
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                sensors, values, running, writing = fresh.submit(write, name, Path(folder)).result()
            size = (path := Path(folder, "field.html")).stat().st_size / 1e6
            with chromium() as browser:
                seconds, cpu = map(min, zip(*(draw(browser, path) for _ in range(5)), strict=True))
        rows.append([name, sensors, values, size, running, writing, f"{writing / running:.1%}", seconds, cpu])
        if size > TARGET_MB or writing > TARGET_SHARE * running or seconds > TARGET_SECONDS:
            missed.append(name)
    header = ["", "sensors", "values", "MB", "run, CPU s", "page, CPU s", "adds", "drawn in, s", "tab, CPU s"]
    show("field.html", header, rows)
    if missed:
        sys.exit(f"Past a target: {', '.join(missed)}.")


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
