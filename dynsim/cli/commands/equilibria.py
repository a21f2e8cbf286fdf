"""`dynsim equilibria`."""

import contextlib
import sys
from typing import TYPE_CHECKING

from dynsim.cli import options
from dynsim.cli.solving import solving

if TYPE_CHECKING:
    from dynsim.engine.settings import Options


@solving
def equilibria(
    reference: options.ModelName,
    assignments: options.Assignments = None,
    box_ranges: options.BoxRanges = None,
    output: options.OutputPath = None,
    picture: options.PicturePath = None,
    view: options.ViewName = None,
    as_json: options.AsJson = False,
    *,
    settings: "Options",
) -> None:
    """Find every equilibrium in the model's box, with its eigenvalues and its kind."""
    import dynsim as ds
    from dynsim.cli import parsing
    from dynsim.cli.model_files import find_model, with_parameters
    from dynsim.cli.outputs import Outputs
    from dynsim.cli.summaries import equilibrium_summary, model_summary

    outputs = Outputs(file=output, picture=picture, as_json=as_json, view=view)
    box = parsing.boxes(box_ranges)
    with contextlib.redirect_stdout(sys.stderr):
        model = with_parameters(find_model(reference), parsing.assignments(assignments))
        outputs.check_view(len(model.states))
        found = ds.equilibria(model, box, **settings)
    lines = [f"Model '{model.name}': {len(found) or 'no'} equilibri{'um' if len(found) == 1 else 'a'} in the box"]
    lines += [f"{index:3}  {equilibrium!r}" for index, equilibrium in enumerate(found)]
    if model.period is not None:
        lines.append(
            "These stand still at all times. `dynsim orbit --search 1` finds states that repeat with the forcing."
        )
    outputs.deliver(
        found, "\n".join(lines), model_summary(model) | {"equilibria": list(map(equilibrium_summary, found))}
    )
