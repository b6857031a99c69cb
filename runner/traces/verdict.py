"""The verdict of a replay, for people."""

from ...agents.traces.replayed import Divergence, Tally

_LONGEST_VALUE = 200


def describe_agreement(tally: Tally, tolerance: float) -> str:
    done = f"Replayed {tally.inputs:,} inputs of {len(tally.agents):,} agent(s)."
    if not tally.inexact:
        return f"{done} All {tally.outputs:,} outputs match the record, bit for bit."
    return (
        f"{done} All {tally.outputs:,} outputs match the record within the tolerance of {tolerance:g}; "
        f"{tally.inexact:,} line(s) differ in their last digits."
    )


def describe_divergence(divergence: Divergence) -> str:
    text = f"the replay diverges at {_located(divergence)}"
    if divergence.line.type in ("Delivery", "Observe", "Ask"):
        text += (
            "\nThis input was changed after it was recorded: it does not fit the check or sums on its line."
        )
    if divergence.effect is not None:
        text += f"\nThe first output that differs is at {_located(divergence.effect)}"
    return text


def _located(divergence: Divergence) -> str:
    line, (field, recorded, recomputed) = divergence.line, divergence.difference
    what = line.kind
    if line.type == "Delivery":
        what += f" delivered from agent {line.fields.get('from')}"
    elif line.type == "Send":
        what += " sent"
    elif line.type == "Observe":
        what += " (readings)"
    return (
        f"{line.place}: agent {line.agent}, {what}, field {field}: "
        f"recorded {_shown(recorded)}, recomputed {_shown(recomputed)}."
    )


def _shown(value: object) -> str:
    text = str(value)
    return text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "…"
