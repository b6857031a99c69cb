"""Reads a trace line by line. It needs nothing of the algorithms, so it opens the traces of every release."""

import builtins
import codecs
import gzip
import hashlib
import re
import zlib
from collections.abc import Generator, Iterable
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeVar

import orjson

from ...model import limits
from ...model.errors import InputError, LimitError
from . import format
from .format import Json, dumps, restore

T = TypeVar("T")
_GZIP = b"\x1f\x8b"
_GLANCE = 4096  # bytes that tell most other files from a trace
_MINUS_ZERO = re.compile(rb"(?<=[\[,:])-0(?=[,\]}])")  # as jq writes it; orjson would drop the sign
_MAKE_ONE = "Record one with --trace FILE."


class Line(NamedTuple):
    """`fields` holds all but the time, the agent and the type. A line of the whole file has the agent ""."""

    path: Path
    number: int
    text: bytes
    time: int  # in microseconds
    agent: str
    type: str
    fields: Json

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}"

    @property
    def kind(self) -> str:
        """The type of the message that it holds, or else its own."""
        message = self.fields.get("message")
        return str(message.get("kind")) if isinstance(message, dict) else self.type

    def get(self, name: str, kind: builtins.type[T]) -> T:
        if not isinstance(value := self.fields.get(name), kind):
            raise self.malformed(f'it has no valid "{name}".')
        return value

    def malformed(self, cause: object) -> InputError:
        return InputError(f"{self.place}: this {self.type} line is malformed: {cause}")


class Trace:
    """One file. After a pass through `lines`, `cut` says where it was cut off, if it was."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.cut: str | None = None
        header = self.header()
        self.algorithms: int = header["algorithms"]
        self.identity = _identity(header)
        with closing(self.lines()) as lines:
            self.start = next((line.time for line in lines), 0)

    def header(self) -> Json:
        with closing(self._texts()) as texts:
            _, text = next(texts, (1, b""))
        if not text:
            raise InputError(f"{self.path} is empty, so it is no fieldmesh trace. {_MAKE_ONE}")
        try:
            header = parse(text)
        except ValueError as error:
            if format.NAME.encode() in text[:_GLANCE]:
                cause = f"the trace is cut off or damaged in its first line: {error}"
                raise InputError(f"{self.path}: {cause}.") from None
            header = {}
        self._check(header)
        return header

    def lines(self, *words: bytes) -> Generator[Line]:
        """The lines after the header. With `words`, it is quicker and skips lines that hold none of them."""
        self.cut = None
        wanted = re.compile(b"|".join(map(re.escape, (*words, b'"End"', b'"Result"', b'"Start"')))).search
        number, ended, broken = 1, False, None
        for number, text in islice(self._texts(), 1, None):
            if broken is not None:
                raise broken
            if words and text.endswith(b"}\n") and not wanted(text):
                ended = False
                continue
            try:
                fields = parse(text)
            except ValueError as error:  # in order only for a last line that has lost its end
                broken = InputError(f"{self.path}, line {number}: not a line of a trace: {error}.")
                if text.endswith(b"}\n"):
                    raise broken from None
                continue
            if "format" in fields:
                self._check_joined(fields, number)
                continue
            line = self._line(number, text, fields)
            ended = line.type == format.END or (ended and line.type == format.RESULT)
            yield line
        if broken is not None:
            self.cut = f"{self.path} is cut off in the middle of line {number}"
        elif not ended or self._short:
            self.cut = f"{self.path} is cut off after line {number}"

    def _line(self, number: int, text: bytes, fields: Json) -> Line:
        time = fields.pop("time_us", 0)
        agent = fields.pop("agent", "")
        kind = fields.pop("type", None)
        if type(kind) is not str or type(agent) is not str or type(time) not in (int, float):
            raise InputError(
                f"{self.path}, line {number}: not a line of a trace: it needs type, agent and time_us."
            )
        return Line(self.path, number, text, int(time), agent, kind, fields)

    def _check(self, header: Json) -> None:
        if header.get("format") != format.NAME:
            raise self._no_trace()
        version = header.get("version")
        if type(version) is int and version > format.VERSION:
            raise InputError(
                f"{self.path} is a trace of format version {version}, which is newer than this fieldmesh can "
                f"read (up to version {format.VERSION}). Upgrade fieldmesh."
            )
        for key, kind in (("version", int), ("algorithms", int), ("blueprint", dict)):
            if type(header.get(key)) is not kind or (kind is int and header[key] < 0):
                raise InputError(f'{self.path}, line 1: the header of the trace has no valid "{key}".')

    def _check_joined(self, header: Json, number: int) -> None:
        """`cat` leaves a header where one file ended and the next began."""
        self._check(header)
        if _identity(header) != self.identity:
            raise InputError(
                f"{self.path}, line {number}: the trace of another run begins here. Split the file."
            )

    def _no_trace(self) -> InputError:
        return InputError(
            f"{self.path} is not a fieldmesh trace: its first line is not the header of one. {_MAKE_ONE}"
        )

    def _texts(self) -> Generator[tuple[int, bytes]]:
        """The lines that are not blank, with their numbers."""
        self._short, number = False, 0
        try:
            with self._open() as file:
                while text := file.readline(limits.TRACE_LINE_BYTES + 1):
                    number += 1
                    if len(text) > limits.TRACE_LINE_BYTES:
                        raise LimitError(
                            f"{self.path}, line {number}: the line is past the limit of "
                            f"{limits.TRACE_LINE_BYTES:,} bytes."
                        )
                    if not text.isspace():
                        yield number, text.removeprefix(codecs.BOM_UTF8) if number == 1 else text
        except EOFError:  # gzip's way to say that the file was cut off
            if not number:
                raise InputError(f"{self.path}: the file is cut off before its first line ends.") from None
            self._short = True
        except (zlib.error, gzip.BadGzipFile) as error:
            raise InputError(
                f"{self.path}: the gzip data are damaged after line {number} ({error})."
            ) from None
        except OSError as error:
            raise InputError(f"{self.path} cannot be read: {error.strerror}.") from None

    @contextmanager
    def _open(self) -> Generator[BinaryIO | gzip.GzipFile]:
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"{self.path} is a folder or a pipe. Name the trace's file; it may be gzipped.")
        with self.path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw
            start = file.peek(_GLANCE)
            if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, b"{\0", b"\0{")):
                raise InputError(f"{self.path} is in UTF-16, and a trace is in UTF-8. Save it as that.")
            if start.removeprefix(codecs.BOM_UTF8).lstrip()[:1] not in (b"{", b""):
                raise self._no_trace()
            yield file


def open_traces(paths: Iterable[Path]) -> list[Trace]:
    """The files of one network, each once, the oldest first."""
    traces = [Trace(path) for path in {path.resolve(): path for path in paths}.values()]
    for other in traces:
        if other.identity != traces[0].identity:
            raise InputError(
                f"{traces[0].path} and {other.path} are not of one run: they differ in the model, the roster "
                "or the revision of the algorithms. Take them one at a time."
            )
    return sorted(traces, key=lambda trace: trace.start)


def parse(text: bytes) -> Json:
    """Raises ValueError unless the text is a JSON object."""
    if b"-0," in text or b"-0]" in text or b"-0}" in text:
        text = _MINUS_ZERO.sub(b"-0.0", text)
    try:
        fields: Any = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        cause = "it is not UTF-8" if "UTF-8" in error.msg else f"it is not valid JSON at column {error.colno}"
        raise ValueError(cause) from None
    if type(fields) is not dict:
        raise ValueError("it is not a JSON object")
    return restore(fields) if b'"$' in text else fields


def _identity(header: Json) -> bytes:
    """The same for all files of one network, also where a tool has sorted keys or written 1.0 as 1."""
    shared = orjson.loads(dumps([header["algorithms"], header["blueprint"]]))
    text = re.sub(rb"\.0(?=[,\]}])", b"", orjson.dumps(shared, option=orjson.OPT_SORT_KEYS))
    return hashlib.blake2b(text, digest_size=16).digest()
