"""The wire format: msgpack, validated into the message types. docs/network/wire.md describes it."""

import math
import struct
from functools import cache, lru_cache
from operator import attrgetter
from typing import Annotated, Any, NamedTuple, TypeVar, cast, get_args

import msgpack
import numpy as np
from pydantic import BaseModel, Field, StrictBool, StrictBytes, TypeAdapter, ValidationError

from ..model import limits
from ..model.errors import PeerError
from ..model.schema import explain, stated
from ..protocols.messages import Message, Partial, Relay, Share

VERSION = 1

# A message travels as [tag, its fields in order]. Tags and orders are part of the format: only append.
# Fields at the end that have their default stay at home.
_RETIRED = 8
_KINDS: dict[int, type[Message]] = {
    place + (place >= _RETIRED): kind for place, kind in enumerate(get_args(Message))
}
_FIELDS = {kind: tuple(name for name in kind.model_fields if name != "kind") for kind in _KINDS.values()}
_TAGS = {kind: tag for tag, kind in _KINDS.items()}
_VALUES = {kind: attrgetter(*names) for kind, names in _FIELDS.items()}
_REQUIRED = {kind: sum(field.is_required() for field in kind.model_fields.values()) for kind in _FIELDS}
_FLOATS, _INTEGERS, _WIDE = 1, 2, 3
_DTYPES = {_FLOATS: "<f8", _INTEGERS: "<i4", _WIDE: "<i8"}

_Whole = Annotated[int, Field(ge=0, lt=1 << 63, strict=True)]


class Frame(NamedTuple):
    """What the link layer hands to a carrier."""

    fingerprint: StrictBytes
    sender: _Whole
    session: Annotated[int, Field(gt=0, lt=1 << 63, strict=True)]
    peer_session: _Whole
    acknowledged: _Whole
    wants_answer: StrictBool
    first: _Whole
    chunks: list[StrictBytes]


def encode_frame(frame: Frame) -> bytes:
    return _pack((VERSION, *frame))


def decode_frame(data: bytes) -> Frame:
    if len(data) > limits.FRAME_BYTES:
        raise PeerError(f"a frame of {len(data):,} bytes is past the limit of {limits.FRAME_BYTES:,}")
    version, *fields = _unpack_list(data)
    if type(version) is not int or version != VERSION:
        raise PeerError(f"the frame has wire version {version!r:.20}, and this node speaks {VERSION}")
    try:
        return _frames().validate_python(fields)
    except ValidationError as error:
        raise PeerError(f"malformed frame: {explain(error)}") from None


def encode(message: Message) -> bytes:
    return _pack(_flatten(message))


_SIZES: dict[tuple[object, ...], int] = {}


def size(message: Message) -> int:
    """Of its encoding. Most messages of a step are alike but for their floats, so one is measured for all."""
    if type(message) is Relay:
        return len(_pack((_TAGS[Relay], message.trail, message.routes))) + size(message.message)
    if type(message) is not Share and type(message) is not Partial:
        return len(encode(message))
    key = message.epoch, message.step, message.round, message.values.shape
    if (known := _SIZES.get(key)) is None:
        if len(_SIZES) > 10_000:
            _SIZES.clear()
        known = _SIZES[key] = len(encode(message))
    return known


def decode(data: bytes) -> Message:
    try:
        return _inflate(_unpack_list(data))
    except ValidationError as error:
        raise PeerError(f"malformed message: {explain(error)}") from None


R = TypeVar("R", bound=BaseModel)


def encode_record(record: BaseModel | dict[str, Any]) -> bytes:
    """Any record, with its fields by name: for a node and its clients."""
    return _pack(record)


def decode_record(kind: type[R], data: bytes) -> R:
    try:
        return kind.model_validate(_unpack(data))
    except ValidationError as error:
        raise PeerError(f"malformed {kind.__name__}: {explain(error)}") from None


@cache
def _frames() -> TypeAdapter[Frame]:
    return TypeAdapter(Frame)


def _flatten(message: Message) -> list[Any]:
    fields = [_TAGS[type(message)], *_VALUES[type(message)](message)]
    if type(message) is Relay:
        fields[-1] = _flatten(message.message)
    elif len(fields) > _REQUIRED[type(message)] + 1:
        names, given = _FIELDS[type(message)], stated(message)
        while names[len(fields) - 2] not in given:
            fields.pop()
    return fields


def _inflate(fields: Any, relayed: bool = False) -> Message:
    tag = fields[0] if isinstance(fields, list) and fields else None
    if type(tag) is not int or tag not in _KINDS:
        raise PeerError("the message is of no known type")
    kind = _KINDS[tag]
    if not _REQUIRED[kind] < len(fields) <= len(_FIELDS[kind]) + 1 or (relayed and kind is Relay):
        raise PeerError(f"malformed {kind.__name__}: wrong fields")
    if kind is Relay:
        fields[-1] = _inflate(fields[-1], relayed=True)
    return kind.model_validate(dict(zip(_FIELDS[kind], fields[1:], strict=False)))


def _pack(value: object) -> bytes:
    return cast(bytes, msgpack.packb(value, default=_pack_other))


def _pack_other(value: Any) -> object:
    if type(value) is not np.ndarray and isinstance(value, BaseModel):  # the first test is the quicker
        return stated(value)
    code = _FLOATS if value.dtype.kind == "f" else _INTEGERS
    if code == _INTEGERS and value.size and not -(1 << 31) <= value.min() <= value.max() < 1 << 31:
        code = _WIDE
    return msgpack.ExtType(code, _head(value.shape) + value.astype(_DTYPES[code], copy=False).tobytes())


@lru_cache(1024)
def _head(shape: tuple[int, ...]) -> bytes:
    return struct.pack(f"<B{len(shape)}I", len(shape), *shape)


def _unpack(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, ext_hook=_unpack_array)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise PeerError(f"the bytes are not valid msgpack ({type(error).__name__})") from None


def _unpack_list(data: bytes) -> list[Any]:
    fields = _unpack(data)
    if not isinstance(fields, list) or not fields:
        raise PeerError("the bytes are not in the wire format")
    return fields


def _unpack_array(code: int, data: bytes) -> Any:
    if code not in _DTYPES or not data or not 1 <= data[0] <= 4:
        raise PeerError("an array is of no known type")
    start = 1 + 4 * data[0]
    shape = [int.from_bytes(data[at : at + 4], "little") for at in range(1, start, 4)]
    dtype = np.dtype(_DTYPES[code])
    if math.prod(shape) * dtype.itemsize != len(data) - start:
        raise PeerError(f"an array's bytes do not fill its shape {shape}")
    # The copy is aligned, and so takes the same path through BLAS as an array that never travelled.
    array = np.frombuffer(data, dtype, offset=start).reshape(shape).copy()
    if code == _FLOATS and not np.isfinite(array).all():
        raise PeerError("an array holds NaN or infinity")
    return array
