"""The page that plays a trace, in Chromium."""

import json
import re

import browsing
import pytest
from traced import SMALL, read

from fieldmesh.model import InputError
from fieldmesh.runner import run
from fieldmesh.runner.traces import playback
from fieldmesh.runner.traces.look import Look

FAULTS = {"loss": 0.3, "crash": [{"agent": "5", "at": 0.2}]}


@pytest.fixture
def played(visit, tmp_path):
    def played(**sections):
        result = run(SMALL, trace=tmp_path / "trace.jsonl", **sections)
        path = Look([tmp_path / "trace.jsonl"], (), (), None, None).page(tmp_path / "trace.html")
        return visit(path).page, result, read(tmp_path / "trace.jsonl")

    return played


def test_it_plays_messages_repeats_a_crash_and_the_iterates(played):
    page, result, lines = played(faults=FAULTS)
    assert "Nothing was thinned" in page.inner_text("#thinned") and page.locator(".agent").count() == 5
    sent = next(line for line in lines if line.get("type") == "Send")
    page.click("#next")
    page.locator(".message").first.hover()
    assert (
        f"Partial from {sent['agent']} to {sent['to'][0]}\n{sent['phase']}, {sent['bytes']} bytes"
        in page.inner_text("#pointed")
    )
    page.fill("#time", str(next(line for line in lines if line.get("type") == "Retransmission")["time_us"]))
    assert page.locator("#repeats line").count()
    assert not page.locator(".crashed").count()
    page.click("#play")
    while float(page.input_value("#time")) <= 200_000:  # the page's policy forbids a wait that evaluates text
        page.wait_for_timeout(50)
    page.press("#time", "End")
    assert page.locator(".agent.crashed").count() == 1
    ((name, value),) = result.summary.hyperparameters.items()
    row = page.locator("#iterates tr").first.inner_text()
    assert f"{name} = {value:.8g}" in row and f"1: {result.sensors.z_ml[0]:.6g}" in row


def test_it_says_what_it_thinned_and_ids_stay_text(played, monkeypatch, tmp_path):
    monkeypatch.setitem(playback._ROOM, "messages", 3000)
    page, _, lines = played(network={"agents": {browsing.MARKUP: [1, 2], "b": [3, 4, 5]}})
    sent = sum(line.get("type") == "Send" for line in lines)
    stride = int(re.search(rf"1 in (\d+) of the {sent} messages", page.inner_text("#thinned"))[1])
    kept = json.loads(page.text_content("#content"))["messages"]
    assert len(kept) == -(-sent // stride) and len(json.dumps(kept, separators=(",", ":"))) < 3000
    assert browsing.MARKUP[:40] in page.inner_text("#iterates")
    with pytest.raises(InputError, match=r"must end in \.html"):
        Look([tmp_path / "trace.jsonl"], (), (), None, None).page(tmp_path / "trace.jsonl")
