"""Files that appear whole or not at all."""

import os
from collections.abc import Generator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...model.errors import InputError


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
