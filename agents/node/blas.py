"""The last bits of a product depend on the number of BLAS threads, and a result must not."""

import threading
from collections.abc import Generator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@contextmanager
def one_blas_thread() -> Generator[None]:
    """The setting is the whole process's, so the first worker to start sets it and the last to end restores it."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # pyright: ignore[reportUnusedImport]  # it brings a BLAS of its own

    return ThreadpoolController()
