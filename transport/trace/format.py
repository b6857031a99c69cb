"""What makes a file a trace: the names of its lines, and JSON whose numbers read back exactly.

They do so also in tools that hold every number as a double. docs/network/traces.md describes the format.
"""

import math
from typing import Any, TypeAlias

import numpy as np
import orjson
from numpy.typing import NDArray
from pydantic import BaseModel

from ...model.schema import stated

NAME = "fieldmesh trace"
VERSION = 2  # of the layout of the lines; a release reads every version up to its own

Json: TypeAlias = dict[str, Any]

# What an agent was given. Each is followed by the lines of what it did.
INPUTS = frozenset(
    {"Observe", "Delivery", "LinkChange", "Timer", "Renew", "Ask", "Poll", "Deadline", "Amend", "Alarm"}
)
START = "Start"
# What its host saw. A replay cannot recompute these.
NOTES = frozenset({"Retransmission", "Crash"})
# What an agent put into an exchange or a sum. These stand between an input and its outputs.
OPERAND = "Operand"
REJECTION = "Rejection"  # in place of the outputs, where the agent would not take an input
# Lines that belong to no agent.
END = "End"
RESULT = "Result"


_EXACT = 1 << 53
_ESCAPES = {"$float": float, "$integer": int}


def dumps(value: Any) -> bytes:
    """Models go by their own fields, so a new field or kind of message needs no change here."""
    return orjson.dumps(_escaped(value), default=_other, option=orjson.OPT_STRICT_INTEGER)


def array_text(array: NDArray[Any]) -> bytes:
    text = orjson.dumps(np.ascontiguousarray(array), option=orjson.OPT_SERIALIZE_NUMPY)
    # Nested lists cannot hold NaN, which orjson writes as null, nor the width of a table that has no rows.
    if b"n" in text or not array.ndim or (not array.size and 0 in array.shape[:-1]):
        return dumps({"$array": {"shape": array.shape, "flat": array.ravel().tolist()}})
    return text


def restore(value: Any) -> Any:
    """Parsed JSON with the escapes of `dumps` undone. Raises ValueError on a malformed one."""
    try:
        return _restored(value)
    except (KeyError, TypeError, OverflowError, RecursionError):
        raise ValueError("a value with a $ is malformed") from None


def _escaped(value: Any) -> Any:
    """JSON has no NaN, and jq no whole numbers past 2⁵³. Records allow neither, so they need no look inside."""
    kind = type(value)
    if kind is dict:
        return {key: _escaped(item) for key, item in value.items()}
    if kind is tuple or kind is list:
        return [_escaped(item) for item in value]
    if kind is int and abs(value) >= _EXACT:
        return {"$integer": str(value)}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(float(value))}
    return value


def _other(value: Any) -> Any:
    if type(value) is not np.ndarray:
        return stated(value) if isinstance(value, BaseModel) else value.item()
    return orjson.Fragment(array_text(value))


def _restored(value: Any) -> Any:
    if type(value) is dict:
        if len(value) == 1:
            ((key, content),) = value.items()
            if key in _ESCAPES:
                return _ESCAPES[key](content)
            if key == "$array":
                return np.array(_restored(content["flat"]), dtype=np.float64).reshape(content["shape"])
        return {key: _restored(item) for key, item in value.items()}
    return [_restored(item) for item in value] if type(value) is list else value
