"""Notices about reading: what was skipped, cleaned or guessed in a file, a frame or the arguments of `estimate`."""

from collections.abc import Sequence

from .notice import worded


def some(names: Sequence[str]) -> str:
    """The first few names, in quotes."""
    more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return ", ".join(f'"{name}"' for name in names[:5]) + more


@worded
def sensors_skipped(count: int, first: Sequence[str], why: str) -> str:
    more = ", ..." if count > len(first) else "."
    return f"Skipped {count:,} sensor(s) {why}: {some(first)}{more}"
