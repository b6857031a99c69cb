"""What a process that computes asks of the libraries under numpy: of BLAS, and of the allocator."""

from contextlib import AbstractContextManager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


def one_blas_thread() -> AbstractContextManager[object]:
    """The last bits of a product depend on the number of threads, and a result must not."""
    return _libraries().limit(limits=1, user_api="blas")


@cache
def keep_freed_memory() -> None:
    """glibc keeps it only in proportion to the largest block that it has freed, up to 32 MB.

    Without this one, a fit gives its arrays back to the system at every step, and spends up to a quarter of its
    time on new pages. Once is enough, and a second block would have to be cleared.
    """
    bytes(31 << 20)


@cache
def _libraries() -> "ThreadpoolController":
    """Finding them takes longer than a small question."""
    import scipy.linalg  # noqa: F401  # pyright: ignore[reportUnusedImport]  # it brings a BLAS of its own
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
