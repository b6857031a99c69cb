"""What a node's outlets say: why there is no present map, and what is amiss in a span of past ones.

The text is for whoever looks at the page, and `cause` is for the operator.
"""

from collections.abc import Sequence

from .notice import listed, worded

_FLAWS = {"partial": "lack some gateways", "unconverged": "did not converge", "warned": "came with warnings"}


def _unreached(gateways: Sequence[str]) -> str:
    return f" No answer from {listed(gateways)}." if gateways else ""


@worded
def estimate_failed(cause: str, had_map: bool, unreached: Sequence[str]) -> str:
    lead = "The map is stale: no new one can be made." if had_map else "There is no map yet."
    return f"{lead} Check that the sensors are on and sending.{_unreached(unreached)}"


@worded
def first_estimate(unreached: Sequence[str]) -> str:
    return f"There is no map yet: the gateways are making the first.{_unreached(unreached)}"


@worded
def estimate_overdue(every: float, unreached: Sequence[str]) -> str:
    return f"The map is stale: a new one is due every {every:g} s, and none has come.{_unreached(unreached)}"


@worded
def flawed_maps(flaw: str, count: int, maps: int, first: str) -> str:
    return f"{count:,} of the {maps:,} maps {_FLAWS[flaw]}. To see the first, ask with --time {first}."
