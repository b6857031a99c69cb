"""What gzip files and zip archives hold."""

import io
import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from .....model import limits
from .....model.errors import InputError
from .....model.notices.files import some
from ...advice import ChoiceError, flag

if TYPE_CHECKING:
    from zipfile import ZipFile

_TRUSTED_BYTES = 1 << 26  # more is counted before any of it is kept
_NO_TABLES = (".pdf", ".htm", ".html", ".xml", ".md", ".png", ".jpg", ".ds_store", "/")


def gunzipped(raw: bytes, name: str) -> bytes:
    kept, size = list[bytes](), 0
    for piece in _pieces(raw, name):
        size += len(piece)
        limits.require(size, limits.UNPACKED_BYTES, f"bytes, unpacked from {name},", "Unpack it first.")
        kept = [*kept, piece] if size <= _TRUSTED_BYTES else []
    return b"".join(kept if size <= _TRUSTED_BYTES else _pieces(raw, name))


def _pieces(raw: bytes, name: str) -> Iterator[bytes]:
    import gzip

    try:
        with gzip.open(io.BytesIO(raw)) as file:
            while piece := file.read(1 << 22):
                yield piece
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged gzip file: {error}.") from None


def open_archive(raw: bytes, name: str) -> "ZipFile":
    from zipfile import BadZipFile, ZipFile

    try:
        archive = ZipFile(io.BytesIO(raw))
    except (BadZipFile, ValueError, NotImplementedError) as error:
        raise InputError(f"{name} is not a readable xlsx workbook or zip archive ({error}).") from None
    size = sum(member.file_size for member in archive.infolist())
    limits.require(size, limits.UNPACKED_BYTES, f"bytes, unpacked from {name},", "Unpack it first.")
    return archive


def member_of(archive: "ZipFile", name: str, wanted: str | None, key: str) -> tuple[str, bytes]:
    """The only table in the archive, or the one whose name matches `wanted`, which the setting `key` gives."""
    from fnmatch import fnmatchcase

    members = [
        member.filename
        for member in sorted(archive.infolist(), key=lambda member: -member.file_size)
        if not member.filename.casefold().endswith(_NO_TABLES) and "__MACOSX" not in member.filename
    ]
    matches = [member for member in members if wanted and (member == wanted or fnmatchcase(member, wanted))]
    if not members:
        raise InputError(f"{name} is a zip archive with no table in it.")
    if len(matches := matches or members) > 1:
        text = f"{name} holds several files: {some(matches)}. Choose one, as in {flag(key, matches[0])}"
        raise ChoiceError(text, key, matches)
    try:
        with archive.open(matches[0]) as file:
            return matches[0], file.read(archive.getinfo(matches[0]).file_size)
    except Exception as error:  # zipfile passes on whatever its decompressors raise
        raise InputError(f"{name} is a damaged zip archive: {error}.") from None
