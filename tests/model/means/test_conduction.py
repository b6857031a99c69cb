"""The Poisson and the heat equation on a mesh of their own, against closed forms."""

import numpy as np
import pytest

from fieldmesh.model import InputError
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.model.means.conduction import SteadyState, domain_of
from fieldmesh.model.means.formula import Formula
from fieldmesh.model.means.heat import Heat
from fieldmesh.model.means.nonlinear import Parameters
from fieldmesh.model.settings import MeanSettings

LINE = Sites.of(np.linspace(0, 1, 41))
SQUARE = Sites.of(np.vstack([[[0, 0], [1, 0], [1, 1], [0, 1]], np.random.default_rng(1).random((60, 2))]))
ELL = [[0, 0], [1, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]]
IN_ELL = SQUARE[SQUARE.coordinates.min(axis=1) <= 0.5]
STEP, STEPS = 0.01, np.arange(41)[:, None]
T = STEP * STEPS


def steady(sites, gamma=(), **keys):
    settings = MeanSettings(kind="poisson", **keys)
    solver = SteadyState(settings, Parameters(settings.parameters), sites, rough=False)
    return solver.jets(sites, np.array([gamma], dtype=float))[:, 0]


def solver_of(sites, **keys):
    settings = MeanSettings(kind="heat", **keys)
    return Heat(settings, Parameters(settings.parameters), sites, STEP, rough=False)


def heat(sites, gamma=(), **keys):
    return solver_of(sites, **keys).jets(sites, STEPS, np.array(gamma, dtype=float))


def assert_close(found, truth, share=1e-4):
    assert np.abs(found - truth).max() <= share * np.ptp(truth)


@pytest.mark.parametrize(
    ("sites", "truth", "keys"),
    [
        (LINE, "6 * sin(9 * x + 3)", {"source": "-486 * sin(9 * x + 3)"}),
        (LINE, "cos(4 * x)", {"source": "-16 * cos(4 * x)", "boundary": ["insulated", "cos(4)"]}),
        (SQUARE, "sin(3 * x) * cos(2 * y) + x**2 * y", {"source": "-13 * sin(3 * x) * cos(2 * y) + 2 * y"}),
        (IN_ELL, "exp(x) * sin(4 * y)", {"source": "-15 * exp(x) * sin(4 * y)", "domain": ELL}),
        (IN_ELL, "exp(x) * sin(4 * y)", {"source": "-15 * exp(x) * sin(4 * y)", "domain": ELL[::-1]}),
        (SQUARE[4:], "exp(x) * sin(4 * y)", {"source": "-15 * exp(x) * sin(4 * y)"}),
    ],
)
def test_a_steady_state_equals_its_closed_form(sites, truth, keys):
    assert_close(steady(sites, **{"boundary": truth} | keys)[:, 0], Formula(truth).at(sites), 1e-6)


def test_the_steep_field_at_a_corner_that_points_inwards():
    truth = "hypot(x - 0.5, y - 0.5)**(2 / 3) * cos(2 / 3 * atan2(y - x, 1 - x - y))"
    assert_close(steady(IN_ELL, source=0, boundary=truth, domain=ELL)[:, 0], Formula(truth).at(IN_ELL))


def test_a_jump_in_the_source_lies_in_its_place_and_has_a_slope():
    x, edge = LINE.coordinates[:, 0], 0.3137
    jets = steady(LINE, [edge], source="-step(w - x)", boundary=["insulated", 0], parameters={"w": [0, 1]})
    assert_close(jets[:, 0], np.where(x < edge, edge - edge**2 / 2 - x**2 / 2, edge * (1 - x)), 1e-5)
    assert_close(jets[:, 1], 1 - np.maximum(x, edge), 3e-3)


@pytest.mark.parametrize("west", [10, 175])
def test_on_the_globe_the_laplacian_is_the_spheres(west):
    positions = SQUARE.coordinates * 10 + [west, 45]
    positions[:, 0] = (positions[:, 0] + 180) % 360 - 180
    sites = Sites.of(positions, geographic=True)
    harmonic = "cos(lat * pi / 180) * sin((lon - 100) * pi / 180)"
    found = steady(sites, source=f"-2 * {harmonic} / 6371**2", boundary=harmonic)
    assert_close(found[:, 0], Formula(harmonic).at(sites), 1e-7)


def test_a_covariate_in_the_source_is_linear_between_the_sensors():
    sites = Sites(LINE.coordinates, LINE.axes, {"power": 6 * LINE.coordinates[:, 0]})
    assert_close(steady(sites, source="power", boundary=[0, 1])[:, 0], LINE.coordinates[:, 0] ** 3, 1e-7)


WAVE = "exp(-2 * x) * cos(8 * t - 2 * x)"
MOVING = "sin(3 * x - 5 * t)"


@pytest.mark.parametrize(
    ("sites", "truth", "keys"),
    [
        (LINE, "300 + x + exp(-pi**2 * t) * sin(pi * x)", {"boundary": [300, 301]}),
        (LINE, "exp(-4 * pi**2 * t) * cos(2 * pi * x)", {"boundary": "insulated"}),
        (LINE, "exp(-pi**2 * t / 4) * cos(pi * x / 2)", {"boundary": ["insulated", 0]}),
        (LINE, WAVE, {}),
        (LINE, MOVING, {"source": f"-9 * {MOVING} + 5 * cos(3 * x - 5 * t)"}),
        (LINE, "20 + exp(-3 * t) * (2 + exp(-t) * cos(x))", {"cooling": 3, "ambient": 20}),
        (LINE, "9 + exp(-pi**2 * (t + t**2)) * sin(pi * x)", {"diffusivity": "1 + 2 * t", "boundary": 9}),
        (LINE, "exp(2 * t) * (1 + x)**2", {"diffusivity": "(1 + x)**2"}),
        (LINE, "exp(t) * exp(x**2)", {"cooling": "1 + 4 * x**2"}),
        (SQUARE, "exp(-5 * pi**2 * t) * sin(pi * x) * sin(2 * pi * y)", {"boundary": 0}),
        (SQUARE, "exp(-5 * pi**2 * t) * cos(pi * x) * cos(2 * pi * y)", {"boundary": "insulated"}),
        (SQUARE, f"y * {WAVE}", {}),
        (IN_ELL, "exp(-13 * t) * sin(3 * x) * cos(2 * y)", {"domain": ELL}),
    ],
)
def test_heat_equals_its_closed_form(sites, truth, keys):
    found = heat(sites, **{"diffusivity": 1, "initial": truth, "boundary": truth} | keys)
    assert_close(found[..., 0], Formula(truth)({**sites.variables(), "t": T}))


def switched(rates, on, off):
    """Modes that a unit of forcing drives from one time to another: steps × modes."""
    return (np.exp(-rates * (T - off).clip(0)) - np.exp(-rates * (T - on).clip(0))) / rates


def test_a_narrow_heater_on_an_insulated_line_switches_within_steps():
    k, x = np.pi * np.arange(4000), LINE.coordinates[:, 0]
    shares = np.where(k, 2, 1) * 0.033 * np.sinc(k * 0.033 / np.pi)
    source = "-step(0.033 - x) * (step(t - 0.0537) - step(t - 0.2291))"
    found = heat(LINE, diffusivity=0.7, cooling=2, source=source, initial=0, boundary="insulated")
    assert_close(found[..., 0], switched(0.7 * k**2 + 2, 0.0537, 0.2291) * shares @ np.cos(np.outer(k, x)))


def test_a_heater_with_edges_in_a_box_switches_on():
    k, (x, y) = np.pi * np.arange(1, 151), SQUARE.coordinates.T
    across, up = (
        2 * (np.cos(k * low) - np.cos(k * high))[:, None] / k[:, None] * np.sin(np.outer(k, at))
        for low, high, at in ((0, 0.41, x), (0.55, 1, y))
    )
    truth = switched(np.add.outer(k**2, k**2).ravel(), 0.1033, 9) @ (across[:, None] * up).reshape(-1, len(x))
    source = "-step(0.41 - x) * step(y - 0.55) * step(t - 0.1033)"
    assert_close(heat(SQUARE, diffusivity=1, source=source, initial=0, boundary=0)[..., 0], truth, 2e-4)


def test_a_round_heater_in_an_insulated_box_switches_on_and_off():
    k, (x, y) = np.pi * np.arange(60), SQUARE.coordinates.T
    across, up = (
        (np.where(k, 2, 1) * np.exp(-((k * 0.08) ** 2) / 4) * np.cos(k * centre))[:, None]
        * np.cos(np.outer(k, at))
        for centre, at in ((0.62, x), (0.37, y))
    )
    rates = np.add.outer(k**2, k**2).ravel() + 1
    truth = switched(rates, 0.1033, 0.25) @ (across[:, None] * up).reshape(-1, len(x))
    source = "-exp(-((x - 0.62)**2 + (y - 0.37)**2) / 0.08**2) / (pi * 0.08**2) * step(t - 0.1033) * step(0.25 - t)"
    found = heat(SQUARE, diffusivity=1, cooling=1, source=source, initial=0, boundary="insulated")
    assert_close(found[..., 0], truth)


def test_a_hot_line_whose_ends_are_suddenly_cold():
    k, x = np.pi * np.arange(1, 400, 2), LINE.coordinates[:, 0]
    found = heat(LINE, diffusivity=0.1, initial=100, boundary=0)[..., 0]
    assert_close(found[1:], 400 / k * np.exp(-0.1 * k**2 * T[1:]) @ np.sin(np.outer(k, x)))
    assert (found[0] == 100).all()


def test_the_slopes_by_unknowns_in_every_part():
    truth = "b + a * exp(-(k * pi**2 + c) * t) * sin(pi * x)"
    gamma = {"a": 2.0, "b": 5.0, "c": 1.5, "k": 0.3}
    keys = {"diffusivity": "k", "cooling": "c", "ambient": "b", "boundary": "b", "initial": truth}
    jets = heat(LINE, [*gamma.values()], **keys, parameters=dict.fromkeys(gamma, (0, 9)))
    exact = Formula(truth).differentiate({**LINE.variables(), "t": T}, gamma)
    for column, name in enumerate(gamma, 1):
        np.testing.assert_allclose(jets[..., column], exact.slopes[name] + 0 * exact.value, atol=1e-6)


def test_places_at_their_own_steps_get_what_the_table_has():
    solver = solver_of(LINE, diffusivity=1, initial=WAVE, boundary=WAVE)
    steps, none = np.random.default_rng(0).integers(0, 41, len(LINE)), np.zeros(0)
    table = solver.jets(LINE, STEPS, none)
    np.testing.assert_allclose(solver.jets(LINE, steps, none), table[steps, np.arange(41)], atol=1e-12)


@pytest.mark.parametrize(
    ("sites", "domain", "message"),
    [
        (LINE, [[0, 1], [0, 1]], r"give \[\[low, high\]\]"),
        (LINE, [[1, 0]], "low < high"),
        (LINE, [[0, 0.9]], r"leaves out 4 sensor\(s\), the first at x = 0.925"),
        (SQUARE, ELL, "leaves out"),
        (SQUARE, [[0, 0], [1, 1], [1, 0], [0, 2]], "No edges may cross"),
    ],
)
def test_a_domain_that_does_not_suit_is_refused(sites, domain, message):
    with pytest.raises(InputError, match=message):
        domain_of(MeanSettings(kind="poisson", source=0, boundary=0, domain=domain), sites).require_inside(
            sites
        )
