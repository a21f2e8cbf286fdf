"""Where a command's result goes: the terminal, a file and a picture."""

import json
import math
import os
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from dynsim.core.errors import DynsimError, no_such
from dynsim.core.paths import as_path
from dynsim.io.atomic import replacing, require_writable
from dynsim.io.files import require_known_format, save
from dynsim.io.layout import Result
from dynsim.multistability.basins.basin_map import Basins
from dynsim.plotting.plot import FIGURE_SIZE, View, axes_for, plot

_DOTS_PER_INCH = 180
"""Enough for a basin map of 1,024 cells a side to have a pixel for each."""


@dataclass(frozen=True)
class Outputs:
    """Making one checks its paths, so that a bad one is refused before the work starts."""

    file: str | None
    picture: str | None
    as_json: bool
    view: str | None = None
    views: tuple[View, ...] = ("series", "plane", "3d", "multipliers")

    def __post_init__(self) -> None:
        if self.view not in (None, *self.views):
            raise no_such("--plot", "view", self.view, self.views)
        if self.view is not None and self.picture is None:
            raise DynsimError("--view chooses what --plot shows.", remedy="Add --plot picture.png.")
        if self.file is not None:
            require_known_format(self.file)
            require_writable(self.file)
        if self.picture is not None:
            require_writable(self.picture)
            if self._format() not in FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}:
                raise DynsimError(
                    f"Cannot tell the picture format of '{self.picture}'.", remedy="End it in .png, .pdf or .svg."
                )
        if self.file and self.picture and as_path(self.file).resolve() == as_path(self.picture).resolve():
            raise DynsimError("-o and --plot name the same file.", remedy="Give each its own.")

    def spare(self, inputs: Iterable[str]) -> None:
        """Refuse to write over a file that the command reads."""
        written = [as_path(path) for path in (self.file, self.picture) if path and os.path.exists(as_path(path))]
        for path in inputs:
            if os.path.exists(as_path(path)) and any(map(as_path(path).samefile, written)):
                raise DynsimError(
                    f"'{path}' is read, and would be written over.", remedy="Give the output another name."
                )

    def check_view(self, states: int) -> None:
        if self.view == "3d" and states < 3:
            raise DynsimError(
                f"--view 3d needs three states, and the model has {states}.", remedy="Choose another view."
            )

    def _format(self) -> str:
        return as_path(self.picture or "").suffix[1:].lower()

    def deliver(
        self,
        result: Result,
        text: str,
        summary: Mapping[str, object],
        drawn: Result | None = None,
        inset: Basins | None = None,
        *,
        states: list[str] | None = None,
        background: Result | None = None,
    ) -> None:
        """Write the file, then the picture of `drawn` or else of the result. The summary is printed regardless."""
        try:
            if self.file is not None:
                save(result, self.file)
            if self.picture is not None:
                figure = Figure(figsize=FIGURE_SIZE, layout="constrained")
                ax = axes_for(figure, self.view)
                if background is not None:
                    plot(background, ax)
                plot(result if drawn is None else drawn, ax, view=cast(View, self.view), states=states, inset=inset)
                with replacing(self.picture) as draft:
                    figure.savefig(draft, format=self._format(), dpi=_DOTS_PER_INCH)
        finally:
            show(text, summary, as_json=self.as_json)


def show(text: str, summary: object, *, as_json: bool) -> None:
    """Print the summary as JSON, or the text in the characters that the terminal has."""
    if as_json:
        print(json.dumps(_plain(summary), indent=2))
    else:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding))


def _plain(value: object) -> object:
    """Strict JSON: a complex number is [real, imaginary], and one that is not finite is null."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, complex):
        return _plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value
