"""The files of a Mosquitto broker that lets each agent speak only as itself, and only over its links."""

import base64
import hashlib
import secrets
from collections.abc import Iterator, Mapping
from pathlib import PurePath

from ...transport.carriers.carrier import DEVICES, OPERATOR, label
from ...transport.carriers.topics import Topics, parse_broker
from .plan import Placement

_ROUNDS = 101  # as mosquitto_passwd uses; the passwords are random, so more would add nothing


def configuration(url: str, folder: PurePath, user: str) -> str:
    address, secure = parse_broker(url)
    lines = [
        "# For Mosquitto 2.0 or later. Start it with: mosquitto -c mosquitto.conf",
        f"user {user}",
        "allow_anonymous false",
        f"password_file {folder / 'passwords'}",
        f"acl_file {folder / 'acl'}",
        "",
        "# Keep devices' readings for a node that is away, also over a restart of the broker.",
        "persistence true",
        f"persistence_location {folder}/",
        "autosave_interval 30",
        "max_queued_messages 100000",
        "",
        "max_packet_size 2000000",
        "set_tcp_nodelay true",
        f"listener {address.port}" + (f" {address.host}" if address.loopback else ""),
    ]
    if secure:
        lines += [f"certfile {folder / 'certificate.pem'}", f"keyfile {folder / 'key.pem'}"]
    return "\n".join(lines) + "\n"


def password_file(passwords: Mapping[str, str]) -> str:
    return "".join(f"{user}:{_hashed(password)}\n" for user, password in passwords.items())


def acl(plan: Placement) -> str:
    return "\n".join(_acl_lines(plan)) + "\n"


def _acl_lines(plan: Placement) -> Iterator[str]:
    live, topics = plan.config.settings.live, Topics(plan.config.settings.deploy.prefix)
    names = [label(agent) for agent in plan.agents]
    sources = [
        sorted({each.topic for each in live.sources_of(plan.sensors(agent))}) for agent in range(len(names))
    ]
    results = [[live.results.replace("{agent}", name)] if live.results else [] for name in names]
    yield "# What is not listed is denied."
    for agent, name in enumerate(names):
        yield f"\nuser {name}"
        for peer in plan.blueprint.roster.neighbours[agent]:
            yield f"topic write {topics.link(name, names[peer])}"
        yield f"topic read {topics.link('+', name)}"
        yield f"topic readwrite {topics.presence(name)}"
        yield f"topic read {topics.request('+', name, '+')}"
        yield f"topic write {topics.answer(name, '+', '+')}"
        yield from _asks(topics, name, name)
        yield from (f"topic read {topic}" for topic in sources[agent])
        yield from (f"topic write {topic}" for topic in results[agent])
    yield f"\nuser {OPERATOR}"
    yield from _asks(topics, OPERATOR, "+")
    yield from (f"topic read {topic}" for topic in sorted({topic for own in results for topic in own}))
    yield f"\nuser {DEVICES}"
    yield from (f"topic write {topic}" for topic in sorted({topic for own in sources for topic in own}))


def _asks(topics: Topics, client: str, node: str) -> Iterator[str]:
    yield f"topic write {topics.request(client, node, '+')}"
    yield f"topic read {topics.answer(node, client, '+')}"


def _hashed(password: str) -> str:
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ROUNDS)
    return f"$7${_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
