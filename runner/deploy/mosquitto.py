"""The files of a Mosquitto broker that lets each agent speak only as itself, and only over its links."""

import base64
import hashlib
import os
import re
import secrets
import signal
from collections.abc import Collection, Iterator, Mapping
from itertools import takewhile
from pathlib import Path, PurePath

from ...agents import migrations
from ...agents.node.settings import LiveSettings
from ...transport.carrier import DEVICES, OPERATOR, Address, Topics, label, parse_broker
from .plan import Placement

_ROUNDS = 101  # as mosquitto_passwd uses; the passwords are random, so more would add nothing
_YOURS = "# `fieldmesh deploy` overwrites all above this line, and keeps all below it.\n"


def configuration(url: str, folder: PurePath, user: str, plain: str | None, old: str) -> str:
    address, secure = parse_broker(url)
    lines = [
        "# For Mosquitto 2.0 or 2.1. Start it with: mosquitto -c mosquitto.conf",
        f"user {user}",
        "allow_anonymous false",
        f"password_file {folder / 'passwords'}",
        f"acl_file {folder / 'acl'}",
        f"pid_file {folder / 'mosquitto.pid'}",
        "",
        "# Keep devices' readings for a node that is away, also over a restart of the broker.",
        "persistence true",
        f"persistence_location {folder}/",
        "autosave_interval 30",
        "max_queued_messages 100000",
        "# A node stores readings in batches, which are no larger than this.",
        "max_inflight_messages 1000",
        "# Also those at QoS 0, as from Zigbee2MQTT and Tasmota: they are kept until a node has stored them.",
        "queue_qos0_messages true",
        "upgrade_outgoing_qos true",
        "",
        "# From 2.1 on, a message would otherwise come once for each subscription that matches it.",
        "allow_duplicate_messages false",
        "",
        "max_packet_size 2000000",
        "set_tcp_nodelay true",
        f"listener {address.port}" + (f" {address.host}" if address.loopback else ""),
    ]
    if secure:
        lines += [f"certfile {folder / 'certificate.pem'}", f"keyfile {folder / 'key.pem'}"]
    if plain is not None:
        host, port = Address.parse(plain)
        lines += [
            "",
            "# For devices that know no TLS. Their password travels in clear.",
            f"listener {port} {host}",
        ]
    theirs = migrations.mosquitto_config(old, _YOURS).partition(_YOURS)[2]
    return "\n".join(lines) + f"\n\n{_YOURS}{theirs}"


def apparmor_rules(folder: PurePath) -> str:
    """Ubuntu's profile for Mosquitto lets it read only under /etc/mosquitto, and includes a local file of rules."""
    path = re.sub(r'[\\"*?\[\]{}^@]', r"\\\g<0>", str(folder))
    return f'# Lets Mosquitto use the folder that `fieldmesh deploy` wrote.\n"{path}/" r,\n"{path}/**" rwk,\n'


def password_file(passwords: Mapping[str, str], old: str, ours: Collection[str]) -> str:
    """Users that are not and never were `ours` stay."""
    known = dict(line.split(":", 1) for line in old.splitlines() if ":" in line)
    entries = {user: entry for user, entry in known.items() if user not in ours}
    own = {user: _hashed(password, known.get(user, "")) for user, password in passwords.items()}
    return "".join(f"{user}:{entry}\n" for user, entry in (own | entries).items())


def acl(plan: Placement, old: str, ours: Collection[str]) -> str:
    """Rules for users that are not `ours` stay, wherever they were put."""
    above, _, below = old.partition(_YOURS)
    kept: list[str] = []
    foreign = True  # the rules before the first user are for anonymous clients
    for line in map(str.strip, above.splitlines()):
        if line.startswith("user "):
            foreign = line[5:].strip() not in ours
        if line.startswith("pattern ") or (foreign and line.startswith(("user ", "topic "))):
            kept.append(line + "\n")
    anonymous = list(takewhile(lambda line: not line.startswith("user "), kept))
    generated = "\n".join(_acl_lines(plan))
    return "".join([*anonymous, generated, f"\n\n{_YOURS}", below, *kept[len(anonymous) :]])


def reload(folder: Path) -> bool:
    """Have Mosquitto read its files again, if it runs on this host from this very folder."""
    try:
        process = Path("/proc", str(int((folder / "mosquitto.pid").read_text())))
        words = (process / "cmdline").read_text().split("\0")
        # The number may have passed to another program.
        config = process / "cwd" / words[words.index("-c") + 1]
        if Path(words[0]).name != "mosquitto" or not config.samefile(folder / "mosquitto.conf"):
            return False
        os.kill(int(process.name), signal.SIGHUP)
    except (OSError, ValueError):
        return False
    return True


def _acl_lines(plan: Placement) -> Iterator[str]:
    live, topics = plan.config.settings.live, Topics(plan.config.settings.deploy.prefix)
    names = [label(agent) for agent in plan.agents]
    later = _of_later_sensors(live, topics) if plan.blueprint.consensus == "share" else set[str]()
    sources = [
        sorted(later | {each.topic for each in live.sources_of(plan.sensors(agent), topics)})
        for agent in range(len(names))
    ]
    results = [[live.results.replace("{agent}", name)] if live.results else [] for name in names]
    yield "# What is not listed is denied."
    for agent, name in enumerate(names):
        yield f"\nuser {name}"
        for peer in plan.blueprint.roster.neighbours[agent]:
            yield f"topic write {topics.link(name, names[peer])}"
        yield f"topic read {topics.link('+', name)}"
        yield f"topic read {topics.request('+', name, '+')}"
        yield f"topic write {topics.answer(name, '+', '+')}"
        yield from _asks(topics, name, name)
        yield from (f"topic read {topic}" for topic in sources[agent])
        yield from (f"topic write {topic}" for topic in results[agent])
        yield from plan.outlets.rights(agent)
    yield f"\nuser {OPERATOR}"
    yield from plan.outlets.rights(None)
    yield from _asks(topics, OPERATOR, "+")
    yield from (f"topic read {topic}" for topic in sorted({topic for own in results for topic in own}))
    yield f"\nuser {DEVICES}"
    yield from (f"topic write {topic}" for topic in sorted({topic for own in sources for topic in own}))


def _of_later_sensors(live: LiveSettings, topics: Topics) -> set[str]:
    """A sharing node gets new sensors with no deploy, and Mosquitto would drop their messages without a word."""
    filters = (
        "/".join("+" if "{sensor}" in level else level for level in source.topic.split("/"))
        for source in live.sources
        if source.sensor is None
    )
    return {each for each in filters if not topics.overlaps(each)}


def _asks(topics: Topics, client: str, node: str) -> Iterator[str]:
    yield f"topic write {topics.request(client, node, '+')}"
    yield f"topic read {topics.answer(node, client, '+')}"


def _hashed(password: str, old: str) -> str:
    """With the salt of the `old` entry, so that the file changes only when a password does."""
    found = re.match(r"\$7\$\d+\$([A-Za-z0-9+/]{16})\$", old)
    salt = base64.b64decode(found[1]) if found else secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ROUNDS)
    return f"$7${_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
