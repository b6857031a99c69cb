import json
import shutil
import stat
import subprocess
import tomllib
from pathlib import Path

import pytest
from deployed import AGENTS, POINTS, READINGS, expected, free_port, make, nodes, plus, settled, write_config
from oracle import assert_matches

from fieldmesh import configs
from fieldmesh.agents import Node
from fieldmesh.model.errors import InputError
from fieldmesh.runner import run_async
from fieldmesh.runner.deploy import deploy


def settings_of(folder):
    return tomllib.loads((folder / "node.toml").read_text())


def test_each_folder_has_only_its_own_readings_and_keeps_its_secrets(tmp_path):
    site = make(tmp_path)
    for agent, sensors in AGENTS.items():
        text = "".join(path.read_text() for path in (site / agent).iterdir())
        for sensor, values in READINGS.items():
            assert [str(value) in text for value in values] == [sensor in sensors] * len(values)
        assert text.count("BEGIN PRIVATE KEY") == 1
    secrets = [path for name in ("*key.pem", "password*", "readings.json") for path in site.rglob(name)]
    assert len(secrets) == 15
    assert {stat.S_IMODE(path.stat().st_mode) for path in secrets} == {0o600}


async def test_deploying_again_keeps_the_authority_the_passwords_and_the_readings(tmp_path):
    site = make(tmp_path)
    password = (site / "a" / "password").read_text()
    async with nodes(site, "ab") as (a, _):
        async with Node(site / "c") as c:
            c.observe("c1", 5.0)
        deploy(tmp_path / "run.toml", site)
        async with Node(site / "c") as c:
            assert_matches(await settled(c), expected(plus(c1=[5])))
            assert_matches(await settled(a), expected(plus(c1=[5])))
    assert (site / "a" / "password").read_text() == password
    fewer = deploy(tmp_path / "run.toml", site, ["network.agents=1", "deploy.addresses={}"])
    assert fewer.warnings[-1].endswith("no agent of this config: a, b, c.")


async def test_odd_ids_stay_text_in_paths_certificates_and_the_acl(tmp_path):
    odd = dict(zip(["../up", "_operator", "=a/+#\nuser b"], AGENTS.values(), strict=True))
    addresses = {agent: f"127.0.0.1:{free_port()}" for agent in odd}
    config = write_config(tmp_path, network={"agents": odd}, deploy={"addresses": addresses})
    folders = deploy(config, tmp_path / "site").folders
    assert {folder.parent for folder in folders.values()} == {tmp_path / "site"}
    assert (tmp_path / "site" / "_broker" / "acl").read_text().count("\nuser ") == 5
    async with nodes(tmp_path / "site", [folder.name for folder in folders.values()]) as network:
        assert [node.agent for node in network] == list(odd)
        assert_matches(await network[0].estimate(POINTS), expected())


async def test_a_plug_in_is_copied_and_a_kernel_is_fitted_by_deployed_nodes(tmp_path):
    source = Path(shutil.copytree(Path(configs.__file__).parent, tmp_path / "source"))
    addresses = ",".join(f'gateway-{number}="127.0.0.1:{free_port()}"' for number in (1, 2))
    settings = ["kernel={}", "network.agents=2", "predict={grid=5}", f"deploy.addresses={{{addresses}}}"]
    simulated = await run_async(source / "rod.toml", overrides=settings)
    folders = deploy(source / "rod.toml", tmp_path / "site", settings).folders
    shutil.rmtree(source)
    async with nodes(tmp_path / "site", folders) as (first, _):
        field = await first.estimate(simulated.field.points.coordinates)
    assert field.summary.kernel == simulated.summary.kernel
    assert field.summary.hyperparameters == simulated.summary.hyperparameters
    assert field.mean == pytest.approx(simulated.field.mean, rel=1e-12)


def test_agents_get_their_hosts_and_count_ports_up_on_each(tmp_path):
    places = {"host": "{agent}.example", "addresses": {"b": "a.example", "c": "2001:db8::1"}}
    site = make(tmp_path, deploy=places)
    tcp = settings_of(site / "b")["tcp"]
    assert tcp["addresses"] == {"a": "a.example:7400", "b": "a.example:7401", "c": "[2001:db8::1]:7400"}
    assert (tcp["listen"], settings_of(site / "c")["tcp"]["listen"]) == ("0.0.0.0:7401", "[::]:7400")
    assert "listen" not in settings_of(make(tmp_path) / "a")["tcp"]


def test_readings_older_than_the_window_are_deployed_with_a_warning(tmp_path):
    config = write_config(tmp_path, live={"window": 60})
    (tmp_path / "readings.csv").write_text("sensor,time,value\na1,2020-09-13T12:26:40Z,1.5\n")
    assert "older than live.window" in deploy(config, tmp_path / "site").warnings[-1]
    kept = json.loads((tmp_path / "site" / "a" / "readings.json").read_text())
    assert kept["sensors"] == {"a1": {"values": [1.5], "times": [1.6e9]}}


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_accepts_the_unit_also_for_an_awkward_path(tmp_path):
    site = make(tmp_path, deploy={"root": "/opt/field mesh/100%", "user": "nobody"})
    unit = site / "a" / "fieldmesh-a.service"
    assert 'agent "/opt/field mesh/100%%/a/node.toml"' in unit.read_text()
    assert "systemd-time-wait-sync.service" in unit.read_text()
    units = [unit, *(site / "_broker").glob("*.service")] if Path("/usr/sbin/mosquitto").exists() else [unit]
    checked = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stderr


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"deploy": {"addresses": {"d": "localhost"}}}, 'there is no agent "d"'),
        ({"deploy": {"addresses": {}, "host": "localhost:7400"}}, "two agents have the address"),
        ({"deploy": {"addresses": {}, "host": "no such host"}}, "is not an address"),
        ({"deploy": {"addresses": {}, "port": 65535}}, "past 65535"),
        ({"deploy": {"root": "opt"}}, "must be an absolute path"),
        ({"deploy": {"broker_ca": "none.pem"}}, "none.pem: No such file"),
        ({"network": {"broker": "mqtt://broker.example"}}, "needs TLS"),
        (
            {"network": {"transport": "mqtt"}, "deploy": {"addresses": {"a": "a.example"}}},
            "need network.broker",
        ),
        ({"live": {"window": 60}}, "needs the time of each reading"),
        ({"live": {"sources": [{"topic": "t", "sensor": "a11"}]}}, 'no sensor "a11"'),
        ({"live": {"sources": [{"topic": "#", "sensor": "a1"}]}}, "network's own topics"),
    ],
)
def test_a_deployment_that_cannot_work_is_refused_with_nothing_written(tmp_path, sections, cause):
    with pytest.raises(InputError, match=cause):
        make(tmp_path, **sections)
    assert not (tmp_path / "site").exists()


def test_the_command_says_what_to_run_next(tmp_path, cli):
    write_config(tmp_path)
    done = cli("deploy", "run.toml", "--out", "my site", "--set", "network.transport=mqtt")
    assert done.returncode == 0, done.stderr
    for command in ("mosquitto -c 'my site/_broker/mosquitto.conf'", "fieldmesh agent 'my site/a'"):
        assert command in done.stdout
