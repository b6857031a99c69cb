"""The keys of `[web]` that shape the page, both field.html and a node's. docs/files/page.md explains each."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from ..model import limits
from ..model.errors import InputError
from ..model.schema import Number, Section

_TILES = re.compile(r"(https?://[A-Za-z0-9.-]+(?::\d{1,5})?)/[!-~]*")
_KINDS = {
    "image/png": rb"\x89PNG",
    "image/jpeg": rb"\xff\xd8\xff",
    "image/gif": rb"GIF8",
    "image/webp": rb"(?s)RIFF....WEBP",
    "image/svg+xml": rb"(?s)(?:\xef\xbb\xbf)?\s*(?:<.{0,4096})?<svg",
}


def _tiles(address: str) -> str:
    if not _TILES.fullmatch(address) or sorted(set(re.findall(r"\{(.*?)\}", address))) != ["x", "y", "z"]:
        raise ValueError('write it as "https://host/{z}/{x}/{y}.png", with no other braces and no password.')
    return address


class Plan(NamedTuple):
    image: bytes
    kind: str  # its media type


@dataclass(frozen=True)
class Backdrop:
    """What a page holds beside its scene."""

    plan: Plan | None = None
    corners: tuple[tuple[float, float], ...] = ()  # lower left, lower right, upper right, upper left
    tiles: str | None = None
    credit: str = ""
    threshold: float | None = None

    @property
    def tile_origin(self) -> str:
        found = _TILES.fullmatch(self.tiles or "")
        return found[1] if found else ""


class PageSettings(Section):
    plan: str | None = None
    corners: tuple[tuple[Number, Number], ...] | None = None
    tiles: Annotated[str, AfterValidator(_tiles)] | None = None
    credit: Annotated[str, Field(max_length=300)] = ""
    threshold: Number | None = None

    @model_validator(mode="after")
    def _a_plan_has_corners(self) -> Self:
        if (self.plan is None) != (self.corners is None) or len(self.corners or "ok") not in (2, 4):
            raise ValueError(
                "plan goes with corners: [[x, y], [x, y]] of the image's lower left and upper right, or all four, "
                "counter-clockwise from the lower left."
            )
        if self.corners:
            (ax, ay), (bx, by), (cx, cy), _ = self._four_corners()
            if (bx - ax) * (cy - by) == (by - ay) * (cx - bx):
                raise ValueError("corners must enclose an area.")
        return self

    def backdrop(self, base: Path, axes: tuple[str, ...]) -> Backdrop:
        """Reads the plan. Refuses a background that does not suit a field with these axes."""
        if self.tiles and axes[0] != "lon":
            raise InputError(
                "web.tiles needs positions as longitude and latitude. With x and y, give web.plan."
            )
        if self.plan and len(axes) == 1:
            raise InputError("web.plan needs a map, but these sensors have only one coordinate.")
        plan = _read_plan(base / self.plan) if self.plan else None
        return Backdrop(plan, self._four_corners(), self.tiles, self.credit, self.threshold)

    def _four_corners(self) -> tuple[tuple[float, float], ...]:
        if self.corners is None or len(self.corners) == 4:
            return self.corners or ()
        (left, bottom), (right, top) = self.corners
        return (left, bottom), (right, bottom), (right, top), (left, top)


def _read_plan(path: Path) -> Plan:
    try:
        with path.open("rb") as file:
            size, image = path.stat().st_size, file.read(limits.PLAN_BYTES)
    except OSError as error:
        raise InputError(f"web.plan: {path}: {error.strerror}.") from None
    limits.require(size, limits.PLAN_BYTES, f"bytes in {path}", "Scale web.plan down.")
    for kind, start in _KINDS.items():
        if re.match(start, image):
            return Plan(image, kind)
    raise InputError(f"web.plan: {path} is no PNG, JPEG, GIF, WebP or SVG image.")
