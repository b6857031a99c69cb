"""Writes trace files from a thread of its own, so that agents wait for neither disk nor gzip.

A long-running node's files rotate: node.jsonl is the newest, and node.000001.jsonl the oldest.
"""

import os
import re
import threading
from pathlib import Path
from typing import NamedTuple

from ...model.errors import InputError
from ...model.limits import TRACE_LINE_BYTES
from ...protocols.log import Log

try:
    from isal import isal_zlib as zlib  # three to seven times as fast on traces
except ImportError:  # it is not built for every processor
    import zlib

_FLUSH_SECONDS = 0.1  # the most that `kill -9` can cost
_BATCH_BYTES = 1 << 20
_BACKLOG = 4  # batches, past which `write` waits for the disk


class TraceWriter:
    """Any thread may write. A full disk ends the trace, never the agent: it is logged and kept in `failure`."""

    def __init__(self, path: Path, *, append: bool = False) -> None:
        self.path = path
        self.size = 0  # on disk
        self.failure: str | None = None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = open(path, "ab" if append else "wb", opener=_private)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"the trace {path} cannot be written: {error.strerror}.") from None
        self._gzip = zlib.compressobj(1, wbits=31) if path.suffix.lower() == ".gz" else None
        self._waiting: list[bytes] = []
        self._unannounced = 0
        self._draining = threading.Lock()
        self._wake = threading.Event()
        self._closed = False
        self._thread = threading.Thread(target=self._keep_flushing, name="fieldmesh trace", daemon=True)
        self._thread.start()

    def write(self, line: bytes) -> None:
        """Queue one whole line, with its line break."""
        self._waiting.append(line)
        self._unannounced += len(line)
        if self._unannounced > _BATCH_BYTES:
            if len(line) > TRACE_LINE_BYTES:
                self._fail(f"a line of {len(line):,} bytes is past the limit of {TRACE_LINE_BYTES:,}")
            if self._unannounced > _BACKLOG * _BATCH_BYTES:
                self.flush()
            elif not self._wake.is_set():
                self._wake.set()

    def flush(self, *, last: bool = False) -> None:
        """Hand all that is queued to the operating system, in a form that can be read back at once."""
        with self._draining:
            self._unannounced = 0
            lines = self._waiting[:]
            del self._waiting[: len(lines)]  # other threads only append
            data = b"".join(lines)
            if self.failure is not None or self._file.closed or not (data or last):
                return
            if self._gzip is not None:
                mode = zlib.Z_FINISH if last else zlib.Z_SYNC_FLUSH
                data = self._gzip.compress(data) + self._gzip.flush(mode)
            try:
                self._file.write(data)
                self._file.flush()
                self.size += len(data)
            except OSError as error:
                self._fail(error.strerror or str(error))

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self._wake.set()
        self._thread.join()
        self.flush(last=True)
        try:
            self._file.close()
        except OSError as error:
            self._fail(error.strerror or str(error))

    def _keep_flushing(self) -> None:
        while not self._closed:
            self._wake.wait(_FLUSH_SECONDS)
            self._wake.clear()
            self.flush()

    def _fail(self, cause: str) -> None:
        if self.failure is None:
            self.failure = f"the trace {self.path} is incomplete: {cause}."
            Log().error("recording stopped", trace=str(self.path), cause=cause)


def _private(path: str, flags: int) -> int:
    """A trace holds readings, so only its owner may read it."""
    return os.open(path, flags, 0o600)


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
