"""The last bits of a product depend on the number of BLAS threads, and a result must not."""

import threading
from collections.abc import Generator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_turn = threading.Lock()


@contextmanager
def one_blas_thread() -> Generator[None]:
    """The setting is the whole process's, and only the thread that changed it can restore it, so take turns."""
    with _turn, _controller().limit(limits=1, user_api="blas"):
        yield


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # pyright: ignore[reportUnusedImport]  # it brings a BLAS of its own

    return ThreadpoolController()
