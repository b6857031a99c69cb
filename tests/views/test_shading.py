import numpy as np
import pytest

from fieldmesh.views.shading import RAMPS

# How bright linear red, green and blue are to each eye. Those of the colour-blind follow from the matrices of
# Machado, Oliveira and Fernandes (2009), at full severity.
EYES = {
    "normal": (0.213, 0.715, 0.072),
    "protan": (0.114, 0.783, 0.103),
    "deutan": (0.277, 0.667, 0.055),
    "tritan": (0.211, 0.699, 0.089),
}


@pytest.mark.parametrize("eye", EYES)
@pytest.mark.parametrize("ramp", ["mean", "std", "chance"])
def test_lightness_changes_steadily_along_a_scale_for_every_eye(ramp, eye):
    coded = np.array([list(bytes.fromhex(colour[1:])) for colour in RAMPS[ramp]]) / 255
    lightness = 116 * np.cbrt(((coded + 0.055) / 1.055) ** 2.4 @ EYES[eye]) - 16
    steps = np.diff(lightness) * np.sign(lightness[-1] - lightness[0])
    assert steps.min() > 5 and steps.sum() > 55
