"""`dynsim portrait`."""

import contextlib
import sys
from typing import TYPE_CHECKING

from dynsim.cli import options
from dynsim.cli.solving import solving

if TYPE_CHECKING:
    from dynsim.engine.settings import Options


@solving
def portrait(
    reference: options.ModelName,
    assignments: options.Assignments = None,
    box_ranges: options.BoxRanges = None,
    output: options.OutputPath = None,
    picture: options.PicturePath = None,
    as_json: options.AsJson = False,
    *,
    settings: "Options",
) -> None:
    """Draw a planar model's flow, nullclines, equilibria, separatrices and cycles into --plot."""
    import dynsim as ds
    from dynsim.cli import parsing
    from dynsim.cli.model_files import find_model, with_parameters
    from dynsim.cli.outputs import Outputs
    from dynsim.cli.summaries import equilibrium_summary, model_summary, orbit_summary

    outputs = Outputs(file=output, picture=picture, as_json=as_json)
    box = parsing.boxes(box_ranges)
    with contextlib.redirect_stdout(sys.stderr):
        model = with_parameters(find_model(reference), parsing.assignments(assignments))
        result = ds.portrait(model, box, **settings)
    found = {
        "equilibria": list(map(equilibrium_summary, result.equilibria)),
        "cycles": list(map(orbit_summary, result.cycles)),
    }
    hint = "" if picture else "\nAdd --plot portrait.png for the picture."
    outputs.deliver(result, f"{result}{hint}", model_summary(model) | found)
