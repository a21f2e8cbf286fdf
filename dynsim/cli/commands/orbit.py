"""`dynsim orbit`."""

import contextlib
import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dynsim.cli import options
from dynsim.cli.solving import solving
from dynsim.core.errors import DynsimError

if TYPE_CHECKING:
    from dynsim.engine.settings import Options


@solving
def orbit(
    reference: options.ModelName,
    assignments: options.Assignments = None,
    period: Annotated[float | None, Option("--period", help="A guess at the period.")] = None,
    search: Annotated[
        int | None, Option("--search", metavar="N", help="Without a guess: find the orbits of up to N crossings.")
    ] = None,
    section: options.SectionText = None,
    box_ranges: options.BoxRanges = None,
    output: options.OutputPath = None,
    picture: options.PicturePath = None,
    view: options.ViewName = None,
    as_json: options.AsJson = False,
    *,
    settings: "Options",
) -> None:
    """Converge on the periodic orbit near a state given with --set, or --search the box for orbits."""
    import dynsim as ds
    from dynsim.cli import parsing
    from dynsim.cli.model_files import find_model, require_starts, with_assignments
    from dynsim.cli.outputs import Outputs
    from dynsim.cli.summaries import model_summary, orbit_summary
    from dynsim.stability.wording import format_state

    outputs = Outputs(file=output, picture=picture, as_json=as_json, view=view)
    box = parsing.boxes(box_ranges)
    with contextlib.redirect_stdout(sys.stderr):
        model, guess = with_assignments(find_model(reference), parsing.assignments(assignments), {})
        outputs.check_view(len(model.states))
        if search is None:
            if section is not None or box:
                raise DynsimError(
                    "--section and --box belong to a search.", remedy="Add --search N, or leave them out."
                )
            require_starts(model, model.states, guess, "or find orbits without a guess with --search 1")
            orbits = [ds.periodic_orbit(model, {name: float(v) for name, v in guess.items()}, period, **settings)]
        elif guess or period is not None:
            raise DynsimError(
                "--search takes no guess.", remedy="Leave out either it, or --period and the --set of states."
            )
        else:
            orbits = ds.periodic_orbits(model, parsing.section(section), search, box=box, **settings)

    noun = "periodic orbit" if len(orbits) == 1 else "periodic orbits"
    lines = [f"Model '{model.name}': {len(orbits) or 'no isolated'} {noun}"]
    for index, found in enumerate(orbits):
        crossings = f"; crossings {found.attrs['crossings']}" if search else ""
        lines += [f"{index:3}  {found!r}", f"       through {format_state(found.states, found.points[0])}{crossings}"]
    summary = model_summary(model) | {"orbits": list(map(orbit_summary, orbits))}
    outputs.deliver(orbits if search else orbits[0], "\n".join(lines), summary)
