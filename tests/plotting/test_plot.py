import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from pictures import drawn, legend_texts
from results import COST, RATIO, awkward, result
from scipy.spatial.distance import pdist

import dynsim as ds
from dynsim.plotting.style import STATUS_SHADES, colour


@pytest.mark.parametrize(
    "axis", [np.linspace(-3.3, 3.3, 9), np.array([3.3, 0.1, -1.5, 2.4, 0.7]), np.geomspace(0.03, 5, 7)]
)
def test_each_cell_has_the_colour_of_its_legend_entry(axis):
    with pytest.warns(ds.DynsimWarning):
        basins = ds.basins(awkward, ds.grid({COST: axis, RATIO: [-0.3, 0.2, 0.7]}))
    ax = drawn(basins)
    for line in list(ax.lines):
        line.remove()
    ax.figure.canvas.draw()
    pixels, legend = np.asarray(ax.figure.canvas.buffer_rgba())[::-1], ax.get_legend()
    assert (ax.get_xlabel(), ax.get_ylabel()) == (COST, RATIO)
    assert [text.get_text()[:8] for text in legend.get_texts()] == ["0: equil", "1: cycle", "diverged"]
    for (i, j), label in np.ndenumerate(basins.labels):
        column, row = ax.transData.transform([axis[i], basins.labels[RATIO][j]]).astype(int)
        np.testing.assert_allclose(
            pixels[row, column] / 255, to_rgba(legend.get_patches()[label].get_facecolor()), atol=0.01
        )


def test_attractors_are_drawn_over_their_basins():
    rest, cycle = (line.get_xydata() for line in drawn(result("basins")).lines)
    np.testing.assert_allclose(rest, [[0, 0]], atol=1e-12)
    np.testing.assert_allclose(np.hypot(*cycle.T), 2)


def test_a_name_with_a_leading_underscore_stays_in_the_legend():
    assert [text.get_text() for text in drawn(result("trajectories")).get_legend().get_texts()] == [COST, RATIO]


def test_without_axes_it_makes_a_pyplot_figure():
    assert ds.plot(result("orbit")).figure is pyplot.gcf()
    pyplot.close()


def test_other_things_are_refused():
    with pytest.raises(ds.DynsimError, match="got a str"):
        ds.plot("basins.nc")


def test_an_orbit_and_a_trajectory_in_three_dimensions():
    ax = drawn(result("orbit in space"), "3d")
    np.testing.assert_array_equal(np.transpose(ax.lines[0].get_data_3d())[:-1], result("orbit in space").points)
    assert ax.get_zlabel() == COST
    run = ds.simulate(ds.models.lorenz, {"x": 1, "y": 1, "z": 1}, np.linspace(0, 1, 9))
    np.testing.assert_array_equal(np.transpose(drawn(run, "3d").lines[0].get_data_3d()), run.state)
    np.testing.assert_array_equal(drawn(run, "plane").lines[0].get_xydata(), run.state[:, :2])


def test_multipliers_lie_beside_the_unit_circle():
    *_, circle, multipliers = drawn(result("orbit of a map"), "multipliers").lines
    np.testing.assert_allclose(np.hypot(*circle.get_data()), 1)
    np.testing.assert_allclose(multipliers.get_xydata(), [[0.16, 0]])


def test_a_stability_chart_has_its_tongue_in_the_right_place():
    chart = ds.floquet(ds.models.mathieu, ds.grid({"a": [0.5, 1, 1.5], "q": [0.1, 0.2], "y": 0, "v": 0}))
    ax = drawn(chart)
    neutral = np.round(255 * np.array(ax.get_legend().get_patches()[0].get_facecolor()))
    assert (ax.images[0].get_array() == neutral).all(axis=2).tolist() == [[True, False, True]] * 2
    assert legend_texts(ax) == ["neutral", "unstable"] and ax.get_xlabel() == "a"


def test_a_portrait_names_what_it_shows():
    curves = ["nullcline of x", "nullcline of y", "stable manifold", "unstable manifold"]
    assert legend_texts(drawn(result("portrait with a saddle"))) == [*curves, "stable node", "saddle"]
    assert {"stable cycle", "unstable cycle"} < set(legend_texts(drawn(result("portrait"))))


@pytest.mark.parametrize(("kind", "view"), [("orbit", "3d"), ("basins", "series"), ("trajectories", "multipliers")])
def test_a_view_that_a_result_lacks_is_refused(kind, view):
    with pytest.raises(ds.DynsimError, match="has no view"):
        ds.plot(result(kind), view=view)


def test_an_inset_and_a_later_map_keep_the_attractors_colours():
    whole, corner = result("basins"), ds.grid({COST: np.linspace(1.5, 2, 4), RATIO: np.linspace(0, 0.5, 4)})
    detail = ds.basins(awkward, corner, attractors=whole.attractors[1:])
    shade = drawn(whole).get_legend().get_patches()[1].get_facecolor()
    assert drawn(detail).get_legend().get_patches()[0].get_facecolor() == shade
    (inner,) = ds.plot(whole, Figure().add_subplot(), inset=detail).child_axes
    assert (inner.images[0].get_array() == np.round(255 * np.array(shade))).all()
    with pytest.raises(ds.DynsimError, match="attractors=result"):
        ds.plot(whole, Figure().add_subplot(), inset=ds.basins(awkward, corner))


def test_chosen_states():
    ax = ds.plot(result("orbit in space"), Figure().add_subplot(), states=[COST, "x"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == (COST, "x")
    np.testing.assert_array_equal(ax.lines[0].get_xydata()[:-1], result("orbit in space").points[:, [2, 0]])


# Machado, Oliveira and Fernandes (2009): what full protanopia, deuteranopia and tritanopia do to linear RGB.
DEFICIENCIES = [
    np.eye(3),
    [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
    [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.011820, 0.042940, 0.968881]],
    [[1.255528, -0.076749, -0.178779], [-0.078411, 0.930809, 0.147602], [0.004733, 0.691367, 0.303900]],
]


@pytest.mark.parametrize("deficiency", DEFICIENCIES)
def test_colour_blind_readers_can_tell_twelve_basins_and_the_shades_apart(deficiency):
    """A distance of 2.3 in CIELAB is just noticeable."""
    rgb = np.array([to_rgba(shade)[:3] for shade in [*map(colour, range(12)), *STATUS_SHADES.values()]])
    seen = np.clip(
        np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92) @ np.transpose(deficiency), 0, 1
    )
    to_xyz = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
    x, y, z = np.cbrt(seen @ to_xyz.T / to_xyz.sum(axis=1)).T
    assert pdist(np.column_stack([116 * y, 500 * (x - y), 200 * (y - z)])).min() > 4 * 2.3


def test_stable_branches_are_solid_and_unstable_ones_dashed():
    ax = drawn(result("diagram of a flow"))
    rest = {line.get_linestyle(): line.get_xdata() for line in ax.lines if line.get_color() == "#000000"}
    assert rest["-"].max() == pytest.approx(0) == rest["--"].min() and [text.get_text() for text in ax.texts] == ["H"]


def test_branches_are_drawn_over_a_scan_within_its_limits():
    ax = drawn(result("sweep"))
    limits = ax.get_xlim(), ax.get_ylim()
    ds.plot(result("diagram"), ax)
    assert (ax.get_xlim(), ax.get_ylim()) == limits and ax.lines
    with pytest.raises(ds.DynsimError, match="varies mu"):
        ds.plot(result("diagram of a flow"), ax)


def test_a_dense_orbit_diagram_loses_no_branch_between_pixels():
    """The fixed point x = a is a rising line, which must darken every column of a small picture."""
    line = ds.discrete(["x"], params={"a": 0.0})(lambda t, x, p: (x + p.a) / 2)
    tree = ds.orbit_diagram(line, "a", np.linspace(1, 2, 1000), start=[0.0])
    tree = tree.assign(value=tree["value"].fillna(tree["a"]))
    ax = ds.plot(tree, Figure((4, 2), dpi=80).add_subplot())
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    left, bottom, right, top = ax.bbox.extents.astype(int)
    inside = np.asarray(canvas.buffer_rgba())[::-1][bottom + 2 : top - 1, left + 3 : right - 3, 0]
    assert not ax.collections[0].get_offsets().any() and (inside.min(axis=0) < 250).all()


def test_a_special_points_letter_keeps_its_strokes_at_any_resolution():
    """The ink of a letter goes with the square of the resolution."""

    def ink(dpi):
        ax = ds.plot(result("special point"), Figure((4, 4), dpi=dpi).add_subplot())
        canvas = FigureCanvasAgg(ax.figure)
        canvas.draw()
        with_letter = np.asarray(canvas.buffer_rgba())[..., 0].astype(float)
        ax.texts[0].remove()
        canvas.draw()
        return np.maximum(np.asarray(canvas.buffer_rgba())[..., 0] - with_letter, 0).sum() / dpi**2

    inks = [ink(dpi) for dpi in range(60, 100, 6)]
    np.testing.assert_allclose(inks, np.mean(inks), rtol=0.2)
