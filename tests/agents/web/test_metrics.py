import re
import shutil
import subprocess
from pathlib import Path

import pytest
from browsing import MARKUP
from deployed import free_port, nodes, settled, until
from prometheus_client.parser import text_string_to_metric_families

RULES = Path(__file__).parents[3] / "examples" / "alerts.yml"


@pytest.fixture
def promtool():
    if shutil.which("promtool") is None:
        pytest.skip("promtool is not on the PATH; on Debian: apt-get install prometheus")

    def call(*arguments, given=None):
        done = subprocess.run(
            ["promtool", *arguments], input=given, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stdout + done.stderr

    return call


@pytest.fixture
async def scraped(site, http):
    """The metrics of a node whose third peer is away, with markup in an id and the unit; and its own estimate."""
    odd = f"{MARKUP}\nfieldmesh_ready 7"
    agents = {"a": ["a1", "a2"], "b": ["b1", "b2"], MARKUP: ["c1", "c2"]}
    readings = {"a1": [1.0], "a2": [2.0], "b1": [3.0]}
    sections = {
        "data": {"unit": odd},
        "network": {"agents": agents},
        "deploy": {"addresses": {}, "port": free_port(len(agents))},
    }
    folder, url = site(readings, live={"timeout": 1.0}, **sections)

    async def whole():
        text = await (await http.get(f"{url}/metrics")).text()
        mean = re.search(r'fieldmesh_field_mean{sensor="a1"} (.*)', text)
        present = mean and float(mean[1]) == pytest.approx((await a.estimate()).mean[0])
        return present and "fieldmesh_sensors_used 3" in text and text

    async with nodes(folder, "ab") as (a, _):
        a.observe("a1", [1.0] * 3)  # beside the two that it found at its start
        await settled(a, lost=[MARKUP])
        await a.estimate()
        return await until(whole, 0.1), await a.estimate(), odd


def test_metrics_tell_the_health_and_the_field_and_keep_text_as_text(scraped):
    text, estimate, unit = scraped
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    found = {(sample.name, *sample.labels.values()): sample.value for sample in samples}
    assert len(found) == len(samples) and all(sample.name.startswith("fieldmesh_") for sample in samples)
    assert found["fieldmesh_ready",] == 1 and found["fieldmesh_readings_total",] == 3
    assert (found["fieldmesh_agent_up", "b"], found["fieldmesh_agent_up", MARKUP]) == (1, 0)
    assert found["fieldmesh_sensor_trouble", "b2", "silent"] == 1
    assert found["fieldmesh_field_mean", "a1"] == pytest.approx(estimate.mean[0])
    assert [sample.labels["unit"] for sample in samples if sample.name == "fieldmesh_node_info"] == [unit]


def test_promtool_accepts_the_metrics_and_the_rules_use_only_those(scraped, promtool):
    promtool("check", "metrics", given=scraped[0])
    used = set(re.findall(r"fieldmesh_\w+", RULES.read_text()))
    assert used and used <= set(re.findall(r"^fieldmesh_\w+", scraped[0], re.MULTILINE))


def test_each_alert_fires_on_its_fault_and_not_before(promtool):
    promtool("check", "rules", RULES)
    promtool("test", "rules", Path(__file__).with_name("alerts_test.yml"))
