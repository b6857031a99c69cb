"""What the estimate of a mixed network must say."""

from collections.abc import Sequence

from .notice import listed, worded


@worded
def quantities_not_used(quantities: Sequence[str]) -> str:
    return f"The map is made without {listed(quantities)}: that tells too little of the mapped quantity."


@worded
def tracks_averaged(side: float, in_km: bool, rows: int) -> str:
    length = f"{1000 * side:.3g} m" if in_km else f"{side:.3g}"
    return (
        f"The tracks are dense, so their readings were averaged over stretches of about {length}, which leaves "
        f"{rows:,} rows. The map shows no finer detail."
    )


@worded
def faulty_rows(faulty: int, rows: int, sensors: Sequence[str], left_out: bool) -> str:
    what = "are left out" if left_out else "are used all the same, since suspects.leave_out is false"
    return (
        f"{faulty:,} of {rows:,} averages disagree with all that was read around them, and {what}. They are of "
        f"{listed(sensors)}. One sensor alone cannot tell a fault from a very local event."
    )
