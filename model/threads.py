"""BLAS runs on one thread, since the last bits of a product depend on their number, and a result must not."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


def one_blas_thread() -> AbstractContextManager[object]:
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes longer than a small question."""
    import scipy.linalg  # noqa: F401  # pyright: ignore[reportUnusedImport]  # it brings a BLAS of its own

    return ThreadpoolController()
