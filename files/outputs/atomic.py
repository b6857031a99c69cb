"""Replacing a file: it appears whole or not at all, and what described the old one goes."""

import os
from collections.abc import Generator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...model.errors import InputError

_APPENDED = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux")


@contextmanager
def replacing(path: Path) -> Generator[Path]:
    """Give a draft to write to, which takes the place of `path` if all goes well. Makes the folder."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        in_the_way = isinstance(error, FileExistsError | NotADirectoryError)
        cause = "a file stands where its folder should be" if in_the_way else error.strerror or error
        raise InputError(f"{path} cannot be written: {cause}. Choose another folder with --out.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def remove_companions(raster: Path, *others: Path) -> None:
    """GDAL believes them over the raster itself, so they must go when it is replaced."""
    appended = [raster.with_name(raster.name + ending) for ending in _APPENDED]
    names = {path.name.lower() for path in (*appended, *others, *map(raster.with_suffix, (".aux", ".rrd")))}
    # GDAL finds them in any letter case.
    for path in [path for path in raster.parent.iterdir() if path.name.lower() in names and path.is_file()]:
        try:
            path.unlink()
        except OSError as error:
            raise InputError(
                f"{path} describes the old {raster.name}, and cannot be removed: {error.strerror}. Close the "
                "program that has it open, or choose another folder with --out."
            ) from None
