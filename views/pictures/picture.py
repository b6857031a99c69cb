"""The picture that suits a scene."""

from typing import TYPE_CHECKING

from ..scene import Scene
from .figure import png
from .maps import draw_maps
from .profile import draw_profile

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(scene: Scene) -> "Figure":
    return (draw_profile if len(scene.field.points.axes) == 1 else draw_maps)(scene)


def draw_png(scene: Scene) -> bytes:
    return png(draw(scene))
