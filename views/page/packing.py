"""Long arrays as short text, for a page's JSON. scripts/unpack.js undoes it."""

import base64
import json
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray


def pack(values: NDArray[Any], width: int = 4) -> dict[str, Any]:
    """Numbers as centre + spread × a 32-bit float, which keeps the digits of values near 1e9 or 1e-60.

    Only the `width` leading bytes of each are kept. All first bytes come first, and so on: these deflate well.
    """
    flat = values.ravel()
    centre, spread = _frame(flat) if flat.dtype.kind == "f" else (0.0, 1.0)
    with np.errstate(over="ignore"):
        words = ((flat - centre) / spread).astype(np.float32).view(np.uint32)
    words = words + np.uint32((1 << 8 * (4 - width)) >> 1)  # so that cutting rounds
    planes = words.astype(">u4").view(np.uint8).reshape(-1, 4).T[:width]
    return {"planes": _deflated(planes.tobytes()), "width": width, "centre": centre, "spread": spread}


def pack_texts(texts: Sequence[str]) -> dict[str, str]:
    return {"texts": _deflated(json.dumps(texts, separators=(",", ":")).encode())}


def _frame(values: NDArray[Any]) -> tuple[float, float]:
    """The centre is the number nearest zero in the values' range, so that small ones keep their own digits."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    return min(max(0.0, low), high), 2.0 ** int(np.frexp(high - low)[1])


def _deflated(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 1)).decode()
