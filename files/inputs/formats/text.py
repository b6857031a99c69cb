"""A file's text, whichever way it was encoded."""

import codecs
import re
from pathlib import Path

from ....model import limits
from ....model.errors import InputError

# UTF-32 comes first, as its little-endian mark begins like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")

GUESSED = "Windows-1252"  # for bytes that are no UTF-8


def read_text(path: Path) -> str:
    """The text of a file, with no byte-order mark and with every line ending as "\\n"."""
    return decode(read_bytes(path), str(path))[0]


def read_bytes(path: Path) -> bytes:
    try:
        limits.require(path.stat().st_size, limits.FILE_BYTES, f"bytes in {path}", "Split the file.")
        return path.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        cause = "it is a folder, not a file" if path.is_dir() else error.strerror
        raise InputError(f"{path} cannot be read: {cause}.") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is no file name.") from None


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """The text, and the encoding that it was read in. A byte-order mark overrules `encoding`."""
    encoding = next(
        (marked for mark, marked in _MARKS if raw.startswith(mark)), encoding or _unmarked_utf16(raw)
    )
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{name} is not {encoding} text: {error}.") from None
        encoding = GUESSED
        text = _STRAY_BYTE.sub(_as_windows_1252, raw.decode("utf-8", "surrogateescape"))
    if len(_CONTROL.findall(text[:2000])) > 2 + len(text[:2000]) / 50:
        raise InputError(f"{name} is not a text file: it holds binary data.")
    # Fixed-width exports and loggers that lose power pad with zeros, and DOS ends a file with Ctrl-Z.
    text = text.rstrip("\0\x1a").replace("\0", " ").replace("\ufeff", "")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, encoding or "utf-8"


def _as_windows_1252(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _unmarked_utf16(raw: bytes) -> str | None:
    """Mostly Latin text in UTF-16 has a zero in every second byte."""
    head = raw[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.35 * len(head) and min(even, odd) < 0.05 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
