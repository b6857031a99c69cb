"""Pages in a real Chromium. A test that uses `visit` fails on any console error, and on any request to elsewhere."""

import io
import re
import shutil
import time

import numpy as np
import pytest
from PIL import Image

_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
_TWO_FRAMES = "() => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"
_NEXT_WHEEL = (
    "() => [new Promise((done) => addEventListener('wheel', () => done(), {capture: true, once: true}))]"
)
_PATIENCE = 60  # seconds
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
PHONE = {"viewport": {"width": 360, "height": 640}, "has_touch": True, "is_mobile": True}
MARKUP = """</script><img src=x onerror="document.title='broken'"><!-- $& \\ "{{ 1 }}" $script"""


@pytest.fixture(scope="module")
def browser():
    """Playwright holds its thread's event loop, so it must be gone before a module of async tests begins."""
    api = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not on the PATH; on Debian: apt-get install chromium")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_QUIET)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser):
    """Gives a function that opens a file or an address."""
    viewers = []

    def visit(where, bits_a_second=None, **options):
        context = browser.new_context(**{"viewport": {"width": 1100, "height": 760}} | options)
        context.set_default_timeout(1000 * _PATIENCE)
        page = context.new_page()
        if bits_a_second:
            line = context.new_cdp_session(page)
            speeds = dict.fromkeys(("downloadThroughput", "uploadThroughput"), bits_a_second / 8)
            line.send("Network.enable")
            line.send("Network.emulateNetworkConditions", {"offline": False, "latency": 100, **speeds})
        viewers.append(Viewer(page, where if isinstance(where, str) else where.as_uri()))
        return viewers[-1]

    yield visit
    for viewer in viewers:
        viewer.page.context.close()
    for viewer in viewers:
        assert not viewer.errors
        elsewhere = [
            address for address in viewer.requests if not address.startswith(tuple(viewer.may_fetch))
        ]
        assert not elsewhere


class Viewer:
    """Does what a person does. Positions are shares of the map's width and height, from its upper left."""

    def __init__(self, page, address):
        self.page, self.errors, self.requests, self.may_fetch = page, [], [], [address, "data:", "blob:"]
        page.on("console", lambda message: self.errors.append(f"{message.text} at {message.location['url']}"))
        page.on("pageerror", lambda error: self.errors.append(error.stack))
        page.on("request", lambda request: self.requests.append(request.url))
        page.goto(address)
        page.wait_for_selector("#main")
        self.settle()

    def settle(self):
        self.page.evaluate(_TWO_FRAMES)

    def text(self, selector):
        return self.page.locator(selector).inner_text()

    def pixel(self, across, down, on="#map"):
        box = self.page.locator(on).bounding_box()
        return box["x"] + across * box["width"], box["y"] + down * box["height"]

    def boxes(self, *selectors):
        self.settle()
        return [self.page.locator(selector).bounding_box() for selector in selectors]

    def find(self, text):
        """What the side panel then says."""
        self.page.fill("#find", text)
        self.page.press("#find", "Enter")
        self.settle()
        return self.text("#sensor")

    def touch(self, *moments):
        """Each moment is the positions of the fingers."""
        tools = self.page.context.new_cdp_session(self.page)
        pixels = [[dict(zip("xy", self.pixel(*finger), strict=True)) for finger in each] for each in moments]
        for number, points in enumerate(pixels):
            kind = "touchMove" if number else "touchStart"
            tools.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        tools.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        self.settle()

    def wheel(self, pixels):
        """Playwright does not wait for the page to get the event."""
        heard = self.page.evaluate_handle(_NEXT_WHEEL)
        self.page.mouse.wheel(0, pixels)
        heard.evaluate("([event]) => event")
        self.settle()

    def until(self, holds):
        """For what no locator can wait for, such as a colour."""
        deadline = time.monotonic() + _PATIENCE
        while not holds():
            assert time.monotonic() < deadline, "the page never came to that"
            self.settle()

    def image(self, canvas="#map"):
        """What the screen shows of it, as rows of red, green and blue."""
        self.settle()
        return np.asarray(Image.open(io.BytesIO(self.page.locator(canvas).screenshot())).convert("RGB"), int)

    def read_chart(self, across):
        self.page.mouse.move(*self.pixel(across, 0.5, "#series"))
        self.settle()
        return self.text("#series-readout")

    def hover(self, across, down):
        self.page.mouse.move(*self.pixel(across, down))
        return self.readout()

    def readout(self):
        """Its numbers, by the names of field.csv; None if there is none."""
        self.settle()
        if not self.page.locator("#readout").is_visible():
            return None
        text = self.text("#readout")
        found = {
            name: float(number) for name, number in re.findall(rf"\b(x|y|z|lon|lat|std) ({NUMBER})", text)
        }
        patterns = {
            "mean": rf"(?:^(?!.*chance)|estimate )({NUMBER})",
            "lower": rf"band ({NUMBER})",
            "upper": rf" to ({NUMBER})",
            "chance": rf"({NUMBER})% chance",
        }
        matches = {name: re.search(pattern, text) for name, pattern in patterns.items()}
        return found | {name: float(match[1]) for name, match in matches.items() if match} | {"text": text}

    def colours(self, *places):
        """What the screen shows there, as red, green and blue."""
        self.page.mouse.move(0, 0)
        image = self.image()
        return [image[int(down * image.shape[0]), int(across * image.shape[1])] for across, down in places]
