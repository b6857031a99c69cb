"""From the names in a config to files, and from a file to its bytes and its text."""

import glob
import io
import zlib
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from ...model import limits
from ...model.errors import InputError

WINDOWS = "cp1252"

# Left to choose among all code pages, a detector takes one "°" or "é" in a table of numbers for something else.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", WINDOWS)
_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ": "lzma",
    **{b"BZh%d1AY" % size: "bz2" for size in range(10)},
}
_TRUSTED_BYTES = 1 << 26  # more is counted before any of it is kept
_SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qmd")


def find_files(patterns: Sequence[str], base: Path) -> dict[str, Path]:
    """Each file once, under the name that messages give it. The matches of a glob are sorted."""
    found: dict[Path, str] = {}
    for pattern in patterns:
        names = [str(Path(pattern).expanduser()) if pattern.startswith("~/") else pattern]
        if any(sign in pattern for sign in "*?[") and not (base / names[0]).exists():
            matches = sorted(glob.glob(names[0], root_dir=base, recursive=True))
            # Excel keeps a lock file, ~$name.xlsx, beside a workbook that is open.
            names = [name for name in matches if (base / name).is_file() and Path(name).name[:2] != "~$"]
            if not names:
                raise InputError(f"no file matches {base / pattern}.")
        for name in names:
            if name.casefold().endswith(_SHAPEFILE_PARTS) and (base / f"{name[:-4]}.shp").is_file():
                name = f"{name[:-4]}.shp"  # so that wells.* is one table
            found.setdefault((base / name).absolute(), name)
    return {name: base / name for name in found.values()}


def read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if it is in gzip, xz or bzip2."""
    try:
        limits.require(path.stat().st_size, limits.FILE_BYTES, f"bytes in {path}", "Split the file.")
        raw = path.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        cause = "it is a folder, not a file" if path.is_dir() else error.strerror
        raise InputError(f"{path} cannot be read: {cause}.") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is no file name.") from None
    if not (module := next((name for mark, name in _COMPRESSIONS.items() if raw.startswith(mark)), None)):
        return raw
    kept, size = list[bytes](), 0
    for piece in _unpacked(raw, module, path):
        size += len(piece)
        require_unpacked(size, path.name)
        kept = [*kept, piece] if size <= _TRUSTED_BYTES else []
    return b"".join(kept or _unpacked(raw, module, path))


def require_unpacked(size: int, name: str) -> None:
    limits.require(size, limits.UNPACKED_BYTES, f"bytes, unpacked from {name},", "Split it.")


def _unpacked(raw: bytes, module: str, path: Path) -> Iterator[bytes]:
    library = import_module(module)
    try:
        with library.open(io.BytesIO(raw)) as file:
            while piece := file.read(1 << 22):
                yield piece
    except (OSError, EOFError, getattr(library, "LZMAError", zlib.error)) as error:
        raise InputError(f"{path} is a damaged {module} file: {error}.") from None


def read_text(path: Path) -> str:
    return decode(read_bytes(path), str(path))[0]


def decode(raw: bytes, name: str, given: str | None = None) -> tuple[str, str]:
    """The text, with every line ending as "\\n", and the encoding that it was read in."""
    import chardet

    # Loggers that lose power pad with zeros, and DOS ends a file with Ctrl-Z. Neither is part of the text.
    raw = (raw.replace(bytes(4), b"") if 0 in raw else raw).removesuffix(b"\x1a")
    among: dict[str, Any] = {
        "include_encodings": _ENCODINGS,
        "max_bytes": len(raw) + 1,
        "compat_names": False,
    }
    encoding = given or chardet.detect(raw, **among)["encoding"]
    if encoding is None:
        raise InputError(
            f"{name} is not a text file: it holds binary data. If it is text, set data.encoding."
        )
    try:
        text = raw.decode(encoding)
    except UnicodeError as error:
        raise InputError(
            f"{name} is not {encoding} text: {error}. Give its encoding as data.encoding."
        ) from None
    text = text.rstrip("\0").replace("\0", " ").replace("\ufeff", "")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, encoding
