import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from results import COST, MAKERS, RATIO, awkward, result

import dynsim as ds


def drawn(value):
    ax = Figure(layout="constrained").add_subplot()
    assert ds.plot(value, ax=ax) is ax
    FigureCanvasAgg(ax.figure).draw()
    return ax


@pytest.mark.parametrize("kind", MAKERS)
def test_every_result_is_drawn_with_users_text_as_text(kind):
    """Read as mathematics, the model's names would make drawing raise."""
    ax = drawn(result(kind))
    assert ax.has_data() or kind == "no attractors"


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
