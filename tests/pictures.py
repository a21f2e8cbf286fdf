"""Drawing a result without a window."""

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import dynsim as ds


def drawn(value, view=None):
    ax = Figure(layout="constrained").add_subplot(projection="3d" if view == "3d" else None)
    assert ds.plot(value, ax=ax, view=view) is ax
    FigureCanvasAgg(ax.figure).draw()
    return ax


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]
