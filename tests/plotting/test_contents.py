"""What the picture of each kind of result shows: its words, and its data where algebra or the result says."""

import functools

import numpy as np
import pytest
from matplotlib.colors import to_rgba
from pictures import drawn, legend_texts
from results import AXIS, COST, COUNTS, MAKERS, RATIO, result

from dynsim.plotting.style import STATUS_SHADES, colour

PLANE = (COST, RATIO)
SHARE = "share of the starts"
COMPLEX = ("real part", "imaginary part")
WORDS = {
    "basins": (*PLANE, "Basins of awkward"),
    "basins of a sample": (*PLANE, "Basins of awkward"),
    "basins on a line": (COST, "", "Basins of awkward"),
    "basins of one start": ("", "", "Basins of awkward"),
    "basins without attractors": (*PLANE, "Basins of awkward"),
    "basins of a map": ("x", "", "Basins of logistic"),
    "attractors": (*PLANE, "Attractors of awkward"),
    "attractor": (*PLANE, "Attractors of awkward"),
    "no attractors": ("", "", "Nothing was found"),
    "basins with chaos": ("x", "y", "Basins of henon"),
    "chaos": ("x", "y", "Attractors of henon"),
    "basins with extinction": ("x", "y", "Basins of allee"),
    "wada": (*PLANE, "Boundary points of awkward"),
    "shocks": ("attractor", "smallest shock", "Resilience of awkward"),
    "edge": (*PLANE, "Edge state of awkward"),
    "tipping": ("attractor after", "attractor before", "Tipping probabilities of awkward"),
    "orbit": (*PLANE, "Periodic orbit of awkward"),
    "orbit of a map": ("share of the period", "x", "Periodic orbit of logistic"),
    "orbits": (*PLANE, "Periodic orbits of awkward"),
    "orbit in space": ("x", "y", "Periodic orbit of spatial"),
    "equilibria": (*PLANE, "Equilibria of awkward"),
    "equilibrium": ("x", "y", "Equilibria of spatial"),
    "equilibria of a map": ("x", "", "Equilibria of logistic"),
    "line of equilibria": ("x", "y", "Equilibria of competition"),
    "eigenvalues": ("mu", COST, "Stability of awkward"),
    "eigenvalues of one": (*COMPLEX, "Multipliers of logistic"),
    "exponents": ("number", "exponent", "Lyapunov exponents of awkward"),
    "exponents on a line": ("r", "exponent", "Lyapunov exponents of logistic"),
    "exponents on a grid": (*PLANE, "Lyapunov exponents of awkward"),
    "exponents of a sample": (*PLANE, "Lyapunov exponents of awkward"),
    "multipliers": (*COMPLEX, "Multipliers of driven"),
    "multipliers on a line": ("omega", "ln |multiplier|", "Stability of driven"),
    "multipliers on a grid": (*PLANE, "Stability of awkward"),
    "nullclines": (*PLANE, "Nullclines of awkward"),
    "manifolds": ("x", "y", "Manifolds of bistable"),
    "portrait": (*PLANE, "Phase portrait of awkward"),
    "portrait with a saddle": ("x", "y", "Phase portrait of bistable"),
    "portrait of a map": ("x", "y", "Phase portrait of henon"),
    "final state": ("", "state", "awkward at t = 1"),
    "final states on a grid": (*PLANE, "awkward at t = 5"),
    "final states on a line": ("mu", "state", "awkward at t = 1"),
    "final states of a sample": (*PLANE, "awkward at t = 1"),
    "trajectories": ("time", "state", "awkward (50 of 60 members)"),
    "crossings": ("time", COST, f"awkward: {RATIO} = 0.0, up"),
    "crossings by parameter": ("mu", COST, f"awkward: maxima of {COST}"),
    "no crossings": (*PLANE, f"awkward: {RATIO} = 9.0, up"),
    "scan": ("mu", SHARE, "awkward"),
    "scan of a plane": ("c", "a", "allee; striped where behaviours coexist"),
    "scan of a sample": (*PLANE, "awkward"),
    "scan of one": ("", SHARE, "logistic"),
    "orbit diagram": ("mu", COST, f"awkward: maxima of {COST}"),
    "dense orbit diagram": ("r", "x", "logistic: once per period"),
    "sweep": ("r", "x", "logistic: once per period"),
    "tracks": ("r", SHARE, "logistic"),
    "branch": ("weights[1]", COST, "awkward"),
    "diagram": ("r", "x", "logistic"),
    "diagram of a flow": ("mu", "x", "hopf"),
    "branches": ("r", "x", "logistic"),
    "special points": ("r", "x", "logistic"),
    "special point": ("mu", "x", "hopf"),
    "fit": ("time", COST, "halving: squares loss"),
    "array": ("index of the time", "state 0", ""),
}
picture = functools.cache(lambda kind, view=None: drawn(result(kind), view))


def curves(kind, view=None):
    return [line.get_xydata() for line in picture(kind, view).lines]


def radii(points):
    return np.hypot(*np.transpose(points))


def heights(kind):
    return [bar.get_height() for bar in picture(kind).patches]


def cell_colours(kind):
    """From 0 to 1, with a row for each member in the result's order."""
    ax = picture(kind)
    if not ax.images and ax.collections[0].get_array() is None:
        return ax.collections[0].get_facecolors()
    image = (ax.images or ax.collections)[0].get_array()
    return np.asarray(image).swapaxes(0, 1).reshape(-1, 4) / 255


def two_cycle(r):
    """Of the logistic map."""
    return (r + 1 + np.multiply.outer([-1, 1], np.sqrt((r - 3) * (r + 1)))) / (2 * r)


@pytest.mark.parametrize("kind", MAKERS)
def test_the_axes_and_the_title_are_named_with_users_text_as_text(kind):
    """Read as mathematics, the model's names would make drawing raise."""
    ax = picture(kind)
    across, up, title = WORDS[kind]
    assert (ax.get_xlabel(), ax.get_ylabel()) == (across, up)
    assert ax.get_title().startswith(title) if kind == "fit" else ax.get_title() == title
    assert ax.has_data() == (kind != "no attractors")


@pytest.mark.parametrize("kind", [kind for kind in MAKERS if kind.startswith("basins")])
def test_each_member_of_a_basin_map_has_its_attractors_colour(kind):
    basins = result(kind)
    members = zip(basins.labels.values.ravel(), basins.status.values.ravel(), strict=True)
    expected = [to_rgba(colour(label) if label >= 0 else STATUS_SHADES[status]) for label, status in members]
    np.testing.assert_allclose(cell_colours(kind), expected, atol=1 / 255)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("attractors", [0, 2]),
        ("attractor", [2]),
        ("orbit", [2]),
        ("orbits", [1, 2, 3]),
        ("orbit in space", [0.5]),
        ("equilibria", [0]),
        ("equilibrium", [0]),
    ],
)
def test_orbits_lie_on_their_circles(kind, expected):
    for view in (None, "plane"):
        found = sorted(map(radii, curves(kind, view)), key=np.mean)
        for own, radius in zip(found, expected, strict=True):
            np.testing.assert_allclose(own, radius, atol=1e-7)


def test_unstable_orbits_are_dashed():
    styles = {round(radii(line.get_xydata()).mean()): line.get_linestyle() for line in picture("orbits").lines}
    assert styles == {1: "--", 2: "-", 3: "--"}


def test_a_maps_cycle_and_fixed_points():
    r = result("orbit of a map").attrs["params"]
    assert '"r": 3.2' in r
    (points,) = curves("orbit of a map", "plane")
    np.testing.assert_allclose(points[:, 0], [0, 0.5])
    np.testing.assert_allclose(np.sort(points[:, 1]), two_cycle(3.2))
    (series,) = curves("orbit of a map", "series")
    np.testing.assert_array_equal(series, np.column_stack([[0, 1, 2], points[[0, 1, 0], 1]]))
    np.testing.assert_allclose(curves("equilibria of a map", "plane"), [[[1 - 1 / 3.2, 0]]])
    np.testing.assert_allclose(curves("equilibria of a map", "series"), [[[0, 1 - 1 / 3.2], [1, 1 - 1 / 3.2]]])
    np.testing.assert_allclose(curves("equilibria of a map", "multipliers")[-1], [[2 - 3.2, 0]])
    np.testing.assert_allclose(curves("eigenvalues of one")[-1], [[2 - 3.2, 0]])


def test_a_series_covers_one_period():
    x, y = curves("orbit", "series")
    assert x[-1, 0] == pytest.approx(2 * np.pi) and legend_texts(picture("orbit", "series")) == [COST, RATIO]
    np.testing.assert_allclose(np.hypot(x[:, 1], y[:, 1]), 2)
    for kind, amplitudes in (("orbits", [1, 2, 3]), ("attractors", [0, 2]), ("equilibria", [0, 0])):
        found = sorted(np.abs(curve[:, 1]).max() for curve in curves(kind, "series"))
        np.testing.assert_allclose(found, amplitudes, atol=1e-3)


def test_spectra_lie_where_the_radial_equation_puts_them():
    """At the origin r' = -18 r, and at radius 2 a deviation shrinks at the rate 60/33."""
    focus, cycle = [[-18, 1], [-18, -1]], [[np.exp(-2 * np.pi * 60 / 33), 0]]
    np.testing.assert_allclose(curves("equilibria", "multipliers")[-1], focus)
    np.testing.assert_allclose(curves("orbit", "multipliers")[-1], cycle, rtol=1e-6)
    *_, per_unit_time, multiplier = curves("attractors", "multipliers")
    np.testing.assert_allclose(radii(per_unit_time), np.exp(-18))
    np.testing.assert_allclose(multiplier, cycle, rtol=1e-6)
    ax = picture("orbits", "multipliers")
    assert sorted(radii(line.get_xydata())[0].round() for line in ax.lines[-3:]) == [0, 8, 8]
    assert [text.get_text()[:8] for text in ax.texts] == ["modulus "] * 2


def test_chaos_is_a_cloud_of_points_that_the_map_keeps():
    (line,) = picture("chaos").lines
    x, y = line.get_data()
    assert line.get_linestyle() == "None" and len(x) > 500 and np.abs(x).max() < 1.3 and np.abs(y).max() < 0.39


def test_a_line_of_equilibria_is_drawn_along_its_length():
    origin, line = curves("line of equilibria")
    np.testing.assert_array_equal(origin, [[0, 0]])
    np.testing.assert_array_equal(line, result("line of equilibria")[1].points)


def test_resilience_is_bounded_by_the_unstable_circles():
    np.testing.assert_allclose(heights("shocks"), [1, 1], rtol=1e-2)
    (boundary,) = curves("wada")
    assert set(radii(boundary).round(2)) == {1, 3}
    track, edge = curves("edge")
    np.testing.assert_allclose(radii(edge), 1)
    np.testing.assert_array_equal(track, result("edge")["track"])
    probabilities = result("tipping")["probability"].values
    np.testing.assert_array_equal(picture("tipping").images[0].get_array()[:, : probabilities.shape[1]], probabilities)


def test_exponents_are_bars_curves_or_colours():
    np.testing.assert_array_equal(heights("exponents"), result("exponents")["exponents"])
    _, curve, diverged = curves("exponents on a line")
    np.testing.assert_array_equal(curve[:, 1], result("exponents on a line")["exponents"][:, 0])
    assert diverged[:, 0].tolist() == [4.2]
    for kind in ("exponents on a grid", "exponents of a sample"):
        largest, colours = result(kind)["exponents"].values[..., 0].ravel(), cell_colours(kind)
        is_blue = colours[:, 2] > colours[:, 0]
        assert is_blue[largest < -10].all() and is_blue.any() and not is_blue[largest > 0].any()


def test_stability_charts():
    """The origin is stable for positive mu, and the driven state forgets its start at the rate 1."""
    is_stable = np.isclose(cell_colours("eigenvalues"), to_rgba("#56B4E9"), atol=1 / 255).all(axis=1)
    np.testing.assert_array_equal(is_stable, np.repeat(AXIS > 0, 2))
    is_stable = np.isclose(cell_colours("multipliers on a grid"), to_rgba("#56B4E9"), atol=1 / 255).all(axis=1)
    np.testing.assert_array_equal(is_stable, result("multipliers on a grid")["stable"].values.ravel())
    _, growth = curves("multipliers on a line")
    np.testing.assert_allclose(growth, np.column_stack([AXIS[6:], -2 * np.pi / AXIS[6:]]), rtol=1e-6)
    np.testing.assert_array_equal(curves("multipliers")[-1][:, 0], result("multipliers")["multipliers"].real)


def test_curves_in_the_plane():
    np.testing.assert_array_equal(curves("nullclines"), result("nullclines")["curves"])
    *halves, saddle = curves("manifolds")
    np.testing.assert_allclose(saddle, 0, atol=1e-12)
    ends = sorted(half[np.isfinite(half[:, 0])][-1].tolist() for half in halves[2:])
    np.testing.assert_allclose(ends, np.outer([-1, 1], np.sqrt([2 / 3, 2 / 27])), atol=1e-2)
    assert sorted(radii(cycle).mean().round(6) for cycle in curves("portrait")[2:-1]) == [1, 2, 3]
    fixed_points = np.sort([curve[0, 0] for curve in curves("portrait of a map")[-2:]])
    np.testing.assert_allclose(fixed_points, np.sort(np.roots([1.4, 0.7, -1])))


def test_final_states():
    """A start on the stable circle turns through one radian."""
    end = [2 * np.cos(1), 2 * np.sin(1)]
    np.testing.assert_allclose(heights("final state"), end, rtol=1e-7)
    for curve, value in zip(curves("final states on a line"), end, strict=True):
        np.testing.assert_allclose(curve, np.column_stack([AXIS[6:], np.full(6, value)]), rtol=1e-6)
    np.testing.assert_array_equal(curves("final states of a sample"), [result("final states of a sample")["state"]])
    image = picture("final states on a grid").images[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(image.T, result("final states on a grid")["state"][..., 0])


def test_trajectories_and_crossings():
    states, lines = result("trajectories")["state"].values, np.array(curves("trajectories"))
    np.testing.assert_array_equal(lines[[0, 49, 50, 99], :, 1], states[[0, -1, 0, -1], :, [0, 0, 1, 1]])
    np.testing.assert_array_equal(curves("array")[0][:, 1], result("array")[:, 0])
    (dots,) = curves("crossings")
    np.testing.assert_array_equal(dots[:, 0], result("crossings")["time"].values.ravel())
    (dots,) = curves("crossings by parameter")
    np.testing.assert_allclose(dots, np.column_stack([np.repeat(AXIS[6:], 2), np.full(12, 2)]), rtol=1e-6)
    assert not np.isfinite(curves("no crossings")[0]).any()


def test_scans():
    assert heights("scan of one") == [1] and legend_texts(picture("scan of one")) == ["2-cycle"]
    tops = picture("scan").patches[-1].get_data().values
    np.testing.assert_allclose(tops, 1)
    ax = picture("scan of a sample")
    is_inside = radii(ax.collections[0].get_offsets()) < 1
    assert legend_texts(ax) == ["equilibrium", "1-cycle"]
    np.testing.assert_array_equal(cell_colours("scan of a sample"), [to_rgba(colour(1 - k)) for k in is_inside])
    shown = np.unique(cell_colours("scan of a plane").round(2), axis=0)
    named = [square.get_facecolor() for square in picture("scan of a plane").get_legend().get_patches()]
    np.testing.assert_allclose(shown, np.unique(np.round(named, 2), axis=0), atol=0.011)


@pytest.mark.parametrize("kind", ["dense orbit diagram", "sweep"])
def test_an_orbit_diagram_shows_the_fixed_point_and_then_the_two_cycle(kind):
    for dots in picture(kind).collections:
        if kind == "sweep":
            r, x = np.ma.compress_rows(dots.get_offsets()).T
            slack = 1e-6
        else:
            centres = dots.get_coordinates().data
            r, x = ((centres[1:, 1:] + centres[:-1, :-1]) / 2)[~dots.get_array().mask].T
            slack = 0.01
        fixed, doubled = r < 2.95, (r > 3.1) & (r < 3.4)
        assert fixed.any() and doubled.any()
        np.testing.assert_allclose(x[fixed], 1 - 1 / r[fixed], atol=slack)
        assert np.abs(x[doubled] - two_cycle(r[doubled])).min(axis=0).max() < slack


def test_the_maxima_of_a_cycle_are_its_radius():
    dots = np.ma.compress_rows(picture("orbit diagram").collections[0].get_offsets())
    assert set(dots[:, 0]) == {0.5, 1.0} and set(dots[:, 1].round(5)) == {2}


def test_tracks_change_colour_at_the_doubling():
    ax = picture("tracks")
    shares = [patch.get_data().values - patch.get_data().baseline for patch in ax.patches]
    np.testing.assert_array_equal(shares, [[1, 1, 0], [0, 0, 1]])
    assert [line.get_xdata()[0] for line in ax.lines] == pytest.approx([3] * len(ax.lines)) and ax.lines


@pytest.mark.parametrize("kind", ["diagram", "branches", "special points"])
def test_the_logistic_maps_bifurcations_are_marked(kind):
    marks = {(text.get_text(), round(text.xy[0], 6)) for text in picture(kind).texts}
    assert marks == {("B", 1), ("PD", 3), ("PD", round(1 + np.sqrt(6), 6))}


def test_cycles_are_drawn_by_their_extremes():
    cycles = [line.get_xydata() for line in picture("diagram of a flow").lines if line.get_color() == "#0072B2"]
    for (mu, x), sign in zip(map(np.transpose, cycles), (1, -1), strict=True):
        np.testing.assert_allclose(x, sign * np.sqrt(np.abs(mu)), atol=1e-4)
    np.testing.assert_allclose(curves("special point"), [[[0, 0]]], atol=1e-9)
    upper, lower = curves("branch")
    np.testing.assert_allclose([upper[:, 1], -lower[:, 1]], 2, atol=0.2)
    assert (upper[:, 0].min(), upper[:, 0].max()) == (0.9, 1.1)


def test_a_fit_shows_the_data_as_points_and_the_model_as_lines():
    ax = picture("fit")
    data = [line.get_xydata() for line in ax.lines if line.get_linestyle() == "None"]
    np.testing.assert_array_equal(data, [np.column_stack([COUNTS["time"], COUNTS[COST]])] * 2)
    fitted = [line.get_ydata() for line in ax.lines if line.get_linestyle() == "-"]
    np.testing.assert_array_equal(fitted, result("fit").table["curve"][..., 0])
    assert legend_texts(ax) == [COST, f"{RATIO}, not observed", "$a$", "=b"]
    residuals = [curve[:, 1] for curve in curves("fit", "residuals")[:2]]
    np.testing.assert_allclose(residuals, COUNTS[COST] - result("fit").table["fitted"].values[..., 0])
