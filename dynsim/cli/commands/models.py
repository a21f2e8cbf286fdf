"""`dynsim models`."""

import contextlib
import inspect
import sys
from typing import Annotated

from typer import Argument

from dynsim.cli.options import AsJson


def models(
    reference: Annotated[str | None, Argument(metavar="[MODEL]", help="Describe only this model or file.py.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the catalogue's models, with their states and parameters."""
    import numpy as np

    from dynsim.cli.model_files import catalogue, find_model
    from dynsim.cli.outputs import show

    with contextlib.redirect_stdout(sys.stderr):
        chosen = list(catalogue().values()) if reference is None else [find_model(reference)]
    lines = []
    summary = []
    for model in chosen:
        description = (inspect.getdoc(model.function) or "").split("\n\n")[0]
        kind = "map" if model.is_map else "flow"
        values = ", ".join(f"{name}={np.asarray(value).tolist()}" for name, value in model.params.items())
        lines += [f"{model.name} ({kind}). {description}", f"  states: {', '.join(model.states)}"]
        lines += [f"  parameters: {values or 'none'}"]
        summary.append(
            {
                "name": model.name,
                "kind": kind,
                "description": description,
                "states": model.states,
                "params": model.params,
            }
        )
    show("\n".join(lines), summary, as_json=as_json)
