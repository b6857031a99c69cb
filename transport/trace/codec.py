"""Records as JSON whose numbers read back exactly, here and in tools that hold every number as a double."""

import math
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray
from pydantic import BaseModel

from ...model.schema import stated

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
