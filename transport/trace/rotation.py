"""The files of a long-running node: node.jsonl is the newest, and node.000001.jsonl the oldest."""

import re
from pathlib import Path
from typing import NamedTuple

from ...model.errors import InputError

_SMALLEST_SHARE = 100  # a file takes up at least this fraction of one place


class Rotation(NamedTuple):
    """A file ends at the first new epoch after `size` bytes on disk. There is room for `keep` older ones."""

    size: int = 64_000_000
    keep: int = 10


def numbered(path: Path, label: str) -> Path:
    """The name with a label before its endings, so that it is still gzipped or not."""
    stem, endings = _split(path)
    return path.with_name(f"{stem}.{label}{endings}")


def set_aside(path: Path, rotation: Rotation) -> None:
    """Give the file at `path`, if there is one, the next number, and delete the oldest that find no room."""
    try:
        if not path.is_file():
            return
        older = _older(path)
        number = max(older, default=0) + 1
        older[number] = path.rename(numbered(path, f"{number:06}"))
        # Short files share a place, so that a node that restarts again and again keeps the trace of why.
        room = rotation.keep * rotation.size
        for _, file in sorted(older.items(), reverse=True):
            room -= min(max(file.stat().st_size, rotation.size / _SMALLEST_SHARE), rotation.size)
            if room < 0:
                file.unlink()
    except OSError as error:
        raise InputError(f"the trace {path} cannot be set aside: {error.strerror}.") from None


def _older(path: Path) -> dict[int, Path]:
    stem, endings = _split(path)
    pattern = re.compile(rf"{re.escape(stem)}\.([0-9]{{6,}}){re.escape(endings)}")
    return {int(found[1]): file for file in path.parent.iterdir() if (found := pattern.fullmatch(file.name))}


def _split(path: Path) -> tuple[str, str]:
    stem = re.sub(r"(?i)(\.(jsonl?|ndjson|trace))?(\.gz)?$", "", path.name, count=1)
    return stem, path.name[len(stem) :]
