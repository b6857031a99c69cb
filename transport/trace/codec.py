"""Records as JSON whose numbers read back exactly, here and in tools that hold every number as a double."""

import math
from typing import Any

import numpy as np
import orjson
from pydantic import BaseModel

_OPTIONS = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_STRICT_INTEGER
_EXACT = 1 << 53
_ESCAPES = {"$float": float, "$integer": int}


def dumps(value: Any) -> bytes:
    """Models go by their own fields, so a new field or kind of message needs no change here."""
    return orjson.dumps(_plain(value), default=_contiguous, option=_OPTIONS)


def restore(value: Any) -> Any:
    """Parsed JSON with the escapes of `dumps` undone. Raises ValueError or TypeError on a malformed one."""
    if type(value) is dict:
        if len(value) == 1:
            ((key, content),) = value.items()
            if key in _ESCAPES:
                return _ESCAPES[key](content)
            if key == "$array":
                return np.array(restore(content["flat"]), dtype=np.float64).reshape(content["shape"])
        return {key: restore(item) for key, item in value.items()}
    if type(value) is list and not {float, int}.issuperset(map(type, value)):
        return [restore(item) for item in value]
    return value


def _plain(value: Any) -> Any:
    kind = type(value)
    if kind is str or (kind is int and abs(value) < _EXACT):
        return value
    if kind is np.ndarray:
        return value if _is_ordinary(value) else {"$array": _flattened(value)}
    if isinstance(value, BaseModel | dict):
        fields = value if isinstance(value, dict) else value.__dict__
        return {key: _plain(item) for key, item in fields.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else {"$float": repr(float(value))}
    return {"$integer": str(value)} if kind is int else value


def _is_ordinary(array: Any) -> bool:
    """Nested lists cannot hold NaN or infinity, nor the width of a table that has no rows."""
    if not array.size:
        return array.ndim > 0 and 0 not in array.shape[:-1]
    # One product is quicker than a mask. Where it overflows, the mask decides.
    return array.ndim > 0 and (math.isfinite(np.vdot(array, array)) or bool(np.isfinite(array).all()))


def _flattened(array: Any) -> dict[str, Any]:
    return {"shape": array.shape, "flat": _plain(array.ravel().tolist())}


def _contiguous(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.ascontiguousarray(value)
    raise TypeError
