"""Writes a deployment: a folder for each agent, and one each for the operator, the broker and the authority."""

import getpass
import os
import time
from collections.abc import Sequence
from importlib.metadata import version
from os import PathLike
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, NamedTuple

import tomli_w

from ...agents.node.settings import FORMAT, NODE_FILE, AccessSettings, NodeSettings, read_bytes
from ...agents.node.setup import dump_readings
from ...model.errors import InputError
from ...model.notices.notice import listed
from ...transport import tls
from ...transport.carrier import BROKER, DEVICES, OPERATOR, label, parse_broker
from ..config import load_config
from . import mosquitto, systemd
from .changes import advise, describe_changes, describe_steps
from .credentials import SIGNING_KEY, Credentials
from .plan import Placement
from .previous import AUTHORITY, LEDGER, Ledger, Previous

_DEFAULT_BROKER = "mqtts://127.0.0.1:8883"
_LIVE_FILES = ("ca", "password_file", "certificate", "key")
_HEADER = "# Written by `fieldmesh deploy`, which overwrites it. Paths are relative to this file.\n"


class _Written(NamedTuple):
    folders: dict[str, Path]  # by agent id
    needs_broker: bool
    warnings: list[str]


class Deployment(_Written):
    """It unpacks into its first three fields. `changes` and `steps` are empty for a first deployment."""

    changes: Sequence[str] = ()
    steps: Sequence[str] = ()  # what to do, on which machine
    again: bool = False
    advice: str | None = None  # on sharing, with its traffic


def deploy(
    config: str | PathLike[str],
    out: str | PathLike[str],
    overrides: Sequence[str] = (),
    *,
    retire: Sequence[str] = (),
) -> Deployment:
    """Write a folder for each agent, as `fieldmesh deploy` does.

    Args:
        config: The config of a run.
        out: Where the folders go. If it was written before, the owners, keys, passwords and stores stay.
        overrides: Keys to set, each as `section.key=value`.
        retire: Agents whose keys are to stop working. One that stays in the config gets new ones.

    Returns:
        The folders by agent id, whether a broker is needed, and warnings. After an earlier deployment, also what
        has changed and what to do about it.

    Raises:
        InputError: The config is at fault, or a file cannot be read or written.
    """
    plan = Placement(load_config(Path(config), overrides), Previous.read(Path(out)), retire)
    try:
        return _Writer(plan, Path(out), retire).write()
    except OSError as error:
        raise InputError(f"{error.filename or out}: {error.strerror}.") from None


class _Writer:
    def __init__(self, plan: Placement, out: Path, retire: Sequence[str]) -> None:
        run = plan.config.settings
        self._plan = plan
        self._out = out
        self._deploy = run.deploy
        self._root: PurePath = PurePosixPath(run.deploy.root) if run.deploy.root else out.absolute()
        if run.deploy.root and not self._root.is_absolute():
            raise InputError(f"{plan.config.source}: deploy.root must be an absolute path.")
        self._user = run.deploy.user or getpass.getuser()
        self._broker = run.network.broker or _DEFAULT_BROKER
        feeds = bool(run.live.sources or run.live.results or run.home_assistant) and run.live.broker is None
        self._needs_broker = run.network.transport == "mqtt" or feeds
        if self._needs_broker and not run.network.broker and not all(at.loopback for at in plan.addresses):
            raise InputError(f"{plan.config.source}: agents on other hosts need network.broker to find it.")
        self._settings = plan.settings(None)  # refuses a bad broker before anything is written
        self._changed: dict[str, set[str]] = {}  # the files that differ, by folder
        self._copies, self._plugins = self._gather()
        self._credentials = Credentials(plan, out, retire)
        self._authority = self._credentials.authority

    def write(self) -> Deployment:
        plan = self._plan
        folders = {agent: self._folder(label(agent)) for agent in plan.agents}
        if len({folder.stat().st_ino for folder in folders.values()}) < len(folders):
            raise InputError(
                f"{self._out}: some agents' ids differ only in case, and this disk ignores case."
            )
        self._put(self._folder(AUTHORITY) / "ca-key.pem", self._authority.pair.key, secret=True)
        self._put(self._folder(AUTHORITY) / "ca.pem", self._authority.pair.certificate)
        network = self._network(list(folders.values()))
        for agent, folder in enumerate(folders.values()):
            self._write_agent(agent, folder, network)
        operator = self._access(self._folder(OPERATOR), self._settings)
        self._put(self._out / OPERATOR / NODE_FILE, _HEADER + tomli_w.dumps(operator))
        self._write_broker(self._folder(BROKER))
        self._write_ledger(network)  # last, so that a deployment that failed midway is made again in full
        done = Deployment(folders, self._needs_broker, self._warnings(set(folders.values())))
        done.advice = advise(plan)
        if plan.previous.agents:
            retired, broker = self._credentials.retired, "running" if self._needs_broker else None
            if broker and mosquitto.reload(self._out / BROKER):
                broker = "reloaded"
            done.again, done.changes = True, list(describe_changes(plan, retired))
            done.steps = list(describe_steps(plan, self._changed, retired, broker))
        return done

    def _network(self, folders: Sequence[Path]) -> bytes:
        """The content of network.json. Sharing agents get their signing keys, and it lists the public halves."""
        record = self._plan.blueprint.record()
        if record.consensus == "share":
            keys = [self._credentials.signing_key(folder) for folder in folders]
            for folder, key in zip(folders, keys, strict=True):
                self._put(folder / SIGNING_KEY, key.secret + "\n", secret=True)
            record = record.model_copy(update={"keys": tuple(key.public for key in keys)})
        else:  # or a key that is retired meanwhile would come back with the next change of mode
            for folder in folders:
                (folder / SIGNING_KEY).unlink(missing_ok=True)
        return record.model_dump_json().encode()

    def _write_ledger(self, network: bytes) -> None:
        ledger = Ledger(
            release=version("fieldmesh"),
            generations=self._credentials.generations,
            readings=self._plan.prefixes(),
            moved=self._plan.moved,
        )
        self._put(self._out / AUTHORITY / "network.json", network)
        self._put(self._out / AUTHORITY / LEDGER, ledger.model_dump_json(), secret=True)

    def _write_agent(self, agent: int, folder: Path, network: bytes) -> None:
        plan, settings = self._plan, self._plan.settings(agent)
        content = self._access(folder, settings)
        if not (own := plan.addresses[agent]).loopback:
            # The address that peers dial may be a router's, so listen on all of this host's.
            content["tcp"]["listen"] = f"{'[::]' if ':' in own.host else '0.0.0.0'}:{own.port}"
        content |= {"network": "network.json", "store": settings.store}
        if plan.blueprint.consensus == "share":
            content["signing_key"] = SIGNING_KEY
        self._put(folder / "network.json", network)
        if (readings := plan.readings(agent)) is not None:
            content["readings"] = "readings.json"
            self._put(
                folder / "readings.json", dump_readings(readings, plan.blueprint.roster.sensors), secret=True
            )
        else:
            (folder / "readings.json").unlink(missing_ok=True)
        if settings.valid_range:
            content["valid_range"] = settings.valid_range
        if settings.wander is not None:
            content["wander"] = settings.wander
        if settings.moved:
            content["moved"] = settings.moved
        content["live"] = settings.live.model_dump(exclude_none=True)
        for key in _LIVE_FILES:
            if key in content["live"]:
                copy = read_bytes(plan.config.base / content["live"][key])
                self._put(folder / f"live-{key}", copy, secret=key in ("password_file", "key"))
                content["live"][key] = f"live-{key}"
        if self._plugins:
            content["plugins"] = self._plugins
        for name, copy in self._copies.items():
            self._put(folder / name, copy)
        keys, files = plan.outlets.for_folder(settings)
        content |= keys
        for name, copy in files.items():
            self._put(folder / name, copy, secret=True)
        self._put(folder / NODE_FILE, _HEADER + tomli_w.dumps(content))
        unit = systemd.unit(
            folder.name, self._root / folder.name / NODE_FILE, self._user, self._deploy.command
        )
        self._put(folder / systemd.name(folder.name), unit)

    def _access(self, folder: Path, settings: NodeSettings) -> dict[str, Any]:
        """Write the keys and the password of the folder's owner, and give the settings that name them."""
        self._write_keys(folder)
        self._put(folder / "ca.pem", self._authority.pair.certificate)
        if self._credentials.generations:
            self._put(folder / tls.RETIRED_FILE, self._credentials.retired_file())
        given = settings.model_dump(include=set(AccessSettings.model_fields), exclude_none=True)
        given["tcp"]["tls"] = {"ca": "ca.pem", "certificate": "certificate.pem", "key": "key.pem"}
        given["mqtt"] |= {"broker": self._broker, "username": folder.name, "password_file": "password"}
        self._put(folder / "password", self._credentials.password(folder) + "\n", secret=True)
        if self._deploy.broker_ca is None:
            given["mqtt"]["ca"] = "ca.pem"
        elif self._deploy.broker_ca != "system":
            given["mqtt"]["ca"] = "broker-ca.pem"
            self._put(folder / "broker-ca.pem", self._copies["broker-ca.pem"])
        return given | {"format": FORMAT}

    def _write_broker(self, folder: Path) -> None:
        address, secure = parse_broker(self._broker)
        if secure:
            self._write_keys(folder, address.host)
        credentials, devices = self._credentials, self._folder(DEVICES)
        self._put(devices / "password", credentials.password(devices) + "\n", secret=True)
        self._put(devices / "ca.pem", self._authority.pair.certificate)
        users, root, plain = credentials.users, self._root / BROKER, self._deploy.plain_listener
        passwords = mosquitto.password_file(credentials.passwords, _text(folder / "passwords"), users)
        self._put(folder / "passwords", passwords, secret=True)
        self._put(folder / "acl", mosquitto.acl(self._plan, _text(folder / "acl"), users), secret=True)
        config = mosquitto.configuration(
            self._broker, root, self._user, plain, _text(folder / "mosquitto.conf")
        )
        self._put(folder / "mosquitto.conf", config)
        _write(folder / "apparmor", mosquitto.apparmor_rules(root))
        self._put(folder / systemd.name(BROKER), systemd.broker_unit(root / "mosquitto.conf", self._user))

    def _write_keys(self, folder: Path, host: str | None = None) -> None:
        """Each deployment renews every certificate. One that was far from its end need not be copied out."""
        pair, path = self._credentials.keys(folder, host), folder / "certificate.pem"
        ended = path.exists() and tls.expiry_of(path.read_bytes())
        self._put(folder / "key.pem", pair.key, secret=True)
        due = ended and ended < time.time() + tls.EXPIRY_WARNING
        (self._put if due else _write)(path, pair.certificate)

    def _put(self, path: Path, content: str | bytes, secret: bool = False) -> None:
        if not path.exists() or path.read_bytes() != (
            content.encode() if isinstance(content, str) else content
        ):
            self._changed.setdefault(path.relative_to(self._out).parts[0], set()).add(path.name)
        _write(path, content, secret)

    def _gather(self) -> tuple[dict[str, bytes], dict[str, str]]:
        """The files that the config names and every node needs, and the table of plug-ins that finds them."""
        run, base = self._plan.config.settings, self._plan.config.base
        ca = None if run.deploy.broker_ca == "system" else run.deploy.broker_ca
        copies = {"broker-ca.pem": read_bytes(base / ca)} if ca else {}
        if run.live.broker:
            for agent in range(len(self._plan.agents)):
                live = self._plan.settings(agent).live
                for path in filter(None, (getattr(live, key) for key in _LIVE_FILES)):
                    read_bytes(base / path)  # so that a missing one is refused before anything is written
        plugins = dict(run.plugins)
        for number, (name, reference) in enumerate(run.plugins.items()):
            source, _, attribute = reference.rpartition(":")
            if source.endswith(".py"):
                code, target = read_bytes(base / source), f"plugins/{Path(source).name}"
                if copies.get(target, code) != code:
                    target = f"plugins/{number}/{Path(source).name}"
                copies[target], plugins[name] = code, f"{target}:{attribute}"
        return copies, plugins

    def _folder(self, name: str) -> Path:
        self._out.mkdir(parents=True, exist_ok=True)
        (self._out / name).mkdir(0o700, exist_ok=True)
        return self._out / name

    def _warnings(self, written: set[Path]) -> list[str]:
        data, window = self._plan.data, self._plan.blueprint.window
        warnings = [*data.warnings, *self._plan.notes]
        if window is not None and data.time is not None and (old := (data.time < time.time() - window).sum()):
            warnings.append(f"{old:,} of the readings are older than live.window, so they will not count.")
        if window is None and self._plan.has_tracks:
            warnings.append(
                "Sensors move, and there is no live.window. So the nodes keep every fix in memory, and sharing ones "
                "send them all for each estimate. Set one, unless the survey is short."
            )
        roster = self._plan.blueprint.roster
        if idle := [agent for agent, own in zip(roster.agents, roster.owned, strict=True) if not len(own)]:
            warnings.append(
                f"Sensors keep their owners, so {listed(idle)} has none. It gets the next new ones; to give it "
                "others, list each agent's sensors in network.agents."
            )
        found = {path.parent for path in self._out.glob(f"*/{NODE_FILE}")}
        if stale := sorted(folder.name for folder in found - written - {self._out / OPERATOR}):
            warnings.append(f"These folders belong to no agent of this config: {', '.join(stale):.200}.")
        return warnings


def _text(path: Path) -> str:
    return path.read_text("utf-8") if path.exists() else ""


def _write(path: Path, content: str | bytes, secret: bool = False) -> None:
    """Whole or not at all, and a secret is never open to others, not even for a moment."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.new")
    draft.unlink(missing_ok=True)
    with open(
        draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if secret else 0o644)
    ) as file:
        file.write(content.encode() if isinstance(content, str) else content)
    draft.replace(path)
