"""Makes docs/images/page.png, a picture of the live example: python -m benchmarks.web.screenshot"""

import io
import subprocess
import sys
from pathlib import Path

from PIL import Image

from .browser import chromium

TARGET = Path(__file__).parents[2] / "docs/images/page.png"


def main():
    command = [sys.executable, "-m", "fieldmesh.runner.cli", "demo"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo, chromium() as browser:
        try:
            page = browser.new_page(viewport={"width": 1280, "height": 860}, device_scale_factor=1.5)
            page.set_default_timeout(180_000)
            page.goto(demo.stdout.readline().split()[-1])
            for state in ("cut off", "left out"):  # so that the history shows a gateway's absence
                page.locator("#troubled", has_text=state).wait_for()
            page.locator("#gateways li.bad").wait_for(state="detached")
            page.wait_for_timeout(14_000)
            page.mouse.move(640, 250)
            page.wait_for_timeout(300)
            Image.open(io.BytesIO(page.screenshot())).convert("RGB").save(TARGET, optimize=True)
        finally:
            demo.terminate()


if __name__ == "__main__":
    main()
