"""An experiment's figures, and its table of values."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

import dynsim as ds

Size = TypeVar("Size")
_HEADINGS = ("Quantity", "Printed", "Computed", "Verdict")


class Report:
    def __init__(self, stem: Path, quick: bool) -> None:
        self.stem, self.quick, self.agrees = stem, quick, True
        self._rows: list[tuple[str, ...]] = []

    def size(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    def printed(self, what: str, printed: ArrayLike, computed: ArrayLike, within: float = 1e-8) -> None:
        """A value or a claim that the text has right."""
        self._add(what, _text(printed), computed, "agrees", _match(printed, computed, within))

    def misprinted(
        self, what: str, printed: ArrayLike, computed: ArrayLike, right: ArrayLike, why: str, within: float = 1e-8
    ) -> None:
        """One that the text has wrong. The `right` value comes from algebra or from SciPy's DOP853."""
        as_explained = _match(right, computed, within) and not _match(printed, computed, within)
        self._add(what, _text(printed), computed, f"differs: {why}", as_explained)

    def derived(self, what: str, computed: ArrayLike, right: ArrayLike, source: str, within: float = 1e-8) -> None:
        """One that the text lacks, and that an independent `source` gives."""
        self._add(what, "", computed, f"agrees with {source}", _match(right, computed, within))

    def found(self, what: str, computed: ArrayLike) -> None:
        """One with nothing to compare it to."""
        self._add(what, "", computed, "", True)

    def _add(self, what: str, printed: str, computed: ArrayLike, verdict: str, is_expected: bool) -> None:
        self.agrees &= is_expected
        self._rows.append((what, printed, _text(computed), verdict if is_expected else "DISAGREES"))

    def table(self) -> str:
        """In Markdown."""
        widths = [max(map(len, column)) for column in zip(_HEADINGS, *self._rows, strict=True)]
        widths[-1] = len(_HEADINGS[-1])
        rows = [_HEADINGS, ["-" * width for width in widths], *self._rows]
        return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)

    @contextlib.contextmanager
    def figure(self, name: str, columns: int = 1, rows: int = 1, **axes: object) -> Iterator[Axes | np.ndarray]:
        """Axes, or a flat array of them, whose figure is saved with a palette to keep it small."""
        width, height = (7.5, 6.0) if columns == 1 else (12 / columns, 5.4 if rows == 1 else 4.2)
        with matplotlib.rc_context({"font.size": 9}):
            figure = Figure((width * columns, height * rows), dpi=90, layout="constrained")
            panels = figure.subplots(rows, columns, squeeze=False, subplot_kw=axes).ravel()
            yield panels if len(panels) > 1 else panels[0]
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        picture.quantize(128, Image.Quantize.FASTOCTREE).save(f"{self.stem}-{name}.png", optimize=True)


def share_legend(panels: np.ndarray) -> None:
    """One legend below the panels, in place of each one's own."""
    entries = {}
    for legend in (ax.get_legend() for ax in panels):
        entries |= zip((text.get_text() for text in legend.get_texts()), legend.legend_handles, strict=True)
        legend.remove()
    panels[0].figure.legend(entries.values(), entries, loc="outside lower center", ncols=6, frameon=False)


def expecting_trouble() -> contextlib.AbstractContextManager:
    """For a call in which some members diverge or stay undecided, and whose figure or table shows them."""
    return warnings.catch_warnings(action="ignore", category=ds.DynsimWarning)


def _match(expected: ArrayLike, computed: ArrayLike, within: float) -> bool:
    expected, computed = np.asarray(expected), np.asarray(computed)
    if expected.shape != computed.shape or "U" in (expected.dtype.kind, computed.dtype.kind):
        return np.array_equal(expected, computed)
    return bool((np.abs(expected.astype(complex) - computed) <= within).all())


def _text(value: ArrayLike) -> str:
    values = np.asarray(value)
    if values.shape == (2,) and np.iscomplex(values[0]) and np.isclose(values[0], values[1].conj()):
        return f"{values[0].real:.6g} ± {abs(values[0].imag):.6g}i"
    if values.ndim:
        return ("; " if values.ndim > 1 else ", ").join(map(_text, values))
    if values.dtype.kind == "b":
        return "yes" if values else "no"
    if values.dtype.kind in "Ui":
        return f"{values.item():{',' * (values.dtype.kind == 'i')}}"
    number = np.real_if_close(values).item()
    return f"{number if abs(number) > 1e-12 else 0:.7g}".replace("j", "i")
