"""The base of everything that is validated: settings, messages and records."""

import difflib
from functools import cache
from numbers import Integral
from typing import Annotated, Any, TypeVar, cast

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    model_validator,
)

from .arrays import Array, Indices
from .errors import InputError


def _floats(value: Any) -> Array:
    # Arrays made in this process pass as they are; the wire checks its own as it unpacks them.
    if isinstance(value, np.ndarray) and value.dtype == np.float64:
        return cast(Array, value)
    array = np.asarray(value)
    if array.dtype.kind not in "fi" or not array.ndim or not np.isfinite(array).all():
        raise ValueError("must be an array of finite numbers")
    return array.astype(np.float64)


def _integers(value: Any) -> Indices:
    array = np.asarray(value)
    if array.ndim != 1 or (array.size and (array.dtype.kind != "i" or array.min() < 0)):
        raise ValueError("must be a list of whole numbers, none negative")
    return array.astype(np.int64, copy=False)


def _as_list(array: Array | Indices) -> Any:
    return array.tolist()


Floats = Annotated[Array, PlainValidator(_floats), PlainSerializer(_as_list, when_used="json")]
Integers = Annotated[Indices, PlainValidator(_integers), PlainSerializer(_as_list, when_used="json")]
Number = Annotated[float, Field(strict=True)]
Positive = Annotated[float, Field(strict=True, gt=0)]
NonNegative = Annotated[float, Field(strict=True, ge=0)]


class Record(BaseModel):
    """Immutable, with no unknown fields and no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def model_rebuild(cls, **options: Any) -> bool | None:
        """The first use builds the validator. It must not read the caller's locals, which can crash Python 3.13.0."""
        options["_types_namespace"] = {}
        return super().model_rebuild(**options)


def stated(record: BaseModel) -> dict[str, Any]:
    """A record's fields, without those that have their default: what the wire and traces hold of it.

    So a new field with a default changes no bytes, checksum or signature until it is used.
    """
    fields, defaults = cast(dict[str, Any], record.__dict__), _defaults(type(record))
    if defaults:
        fields = {
            name: value
            for name, value in fields.items()
            if name not in defaults or not _equal(value, defaults[name])
        }
    return fields | record.model_extra if record.model_extra else fields


@cache
def _defaults(kind: type[BaseModel]) -> dict[str, Any]:
    """`kind` and `version` say what a record is, so they are always stated."""
    return {
        name: field.get_default(call_default_factory=True, validated_data={})
        for name, field in kind.model_fields.items()
        if not field.is_required() and name not in ("kind", "version")
    }


def _equal(value: Any, default: Any) -> bool:
    if isinstance(value, np.ndarray):
        return isinstance(default, np.ndarray) and np.array_equal(value, default)
    return value == default


class Section(Record):
    """A section of a config. An unknown key is an error that suggests the nearest known one."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in known:
                    raise ValueError(f'unknown key "{key}". {suggest(str(key), known)}')
        return given


def suggest(word: str, known: list[str]) -> str:
    """A sentence that names the nearest known word, or all of them where none is near."""
    spelled = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), spelled, n=1)
    return f'Did you mean "{spelled[nearest[0]]}"?' if nearest else f"Known: {', '.join(known)}."


S = TypeVar("S", bound=BaseModel)


def parse(kind: type[S], given: object, source: str) -> S:
    """Validate a user's settings. The error names the source, the key and the cause."""
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        raise InputError(f"{source}: {explain(error)}") from None


def explain(error: ValidationError) -> str:
    """The first fault that pydantic found, in one sentence."""
    fault = error.errors()[0]
    key = ".".join(str(part) for part in fault["loc"] if "[" not in str(part))
    if fault["type"] == "value_error":
        cause = fault["msg"].removeprefix("Value error, ")
    elif fault["type"] == "missing":
        cause = "is required"
    else:
        cause = f"{fault['msg'].removeprefix('Input ')}, not {fault['input']!r:.60}"
    return (f"{key}: {cause}" if key else cause) + ("" if cause.endswith((".", "?")) else ".")


def whole(name: str, given: object, least: int) -> int:
    """An argument that counts something."""
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {given!r:.40}.")
    return int(given)
