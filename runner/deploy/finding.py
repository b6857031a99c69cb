"""Works out which node a user means by a path or an address."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ...agents.node.config.settings import NODE_FILE, AccessSettings, load_settings, read_bytes, read_toml
from ...model.errors import InputError
from ...model.schema import suggest
from ...transport.carriers.carrier import OPERATOR, Address, label

_TRIED = 10


class Target(NamedTuple):
    settings: AccessSettings
    base: Path
    agent: str | None
    address: Address | None
    others: tuple[str, ...] = ()  # to try in turn, where any node will do


def node_file(path: Path, agent: str | None) -> Path | None:
    """The config of a deployed node, from itself, its folder or the deployment's. None for a run's config."""
    if not path.is_dir():
        read_bytes(path)  # says why, if it cannot be read
        try:
            return path if "format" in read_toml(path) else None
        except InputError:
            if path.name == NODE_FILE:
                raise
            return None  # the reader of a run's config knows more encodings
    if (path / NODE_FILE).exists():
        return path / NODE_FILE
    if agent is not None and (found := path / label(agent) / NODE_FILE).exists():
        return found
    known = sorted(each.parent.name for each in path.glob(f"[!_]*/{NODE_FILE}"))
    if not known:
        raise InputError(
            f"{path} holds no {NODE_FILE}, and no agent's folder. `fieldmesh deploy` writes them."
        )
    if agent is None:
        raise InputError(f"{path} holds {len(known):,} agents. Say which, with --id.")
    raise InputError(f'{path} holds no agent "{agent}". {suggest(agent, known[:20])}')


def find_node(target: str, agent: str | None, address: str | None, overrides: Sequence[str]) -> Target:
    path, place = Path(target), None if address is None else Address.parse(address)
    if not path.exists() and target.rpartition(":")[2].isdigit() and ":" in target:
        return Target(AccessSettings(), Path(), agent, Address.parse(target))
    if (path / OPERATOR / NODE_FILE).exists():
        path = path / OPERATOR
    if (file := node_file(path, agent)) is not None:
        settings, base = load_settings(file), file.parent
    else:
        from ..config import load_config
        from .plan import Placement

        settings, base = Placement(load_config(path, overrides)).settings(None), path.parent
    known = list(settings.tcp.addresses)
    others = tuple(known[1:_TRIED]) if agent is None and place is None and settings.agent is None else ()
    if agent is None and place is None:
        agent = settings.agent or next(iter(known), None)
    if settings.agent is None and agent is not None and agent not in known:
        raise InputError(f'{target}: there is no agent "{agent}". {suggest(agent, known[:20])}')
    if settings.transport == "mqtt" and settings.agent is not None and agent not in (None, settings.agent):
        raise InputError(f"Through the broker, an agent may ask only itself. Use the folder {OPERATOR}.")
    return Target(settings, base, agent, place, others)
