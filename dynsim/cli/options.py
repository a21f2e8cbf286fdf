"""The arguments that commands share, each declared once."""

from typing import Annotated

from typer import Argument, Option

ModelName = Annotated[str, Argument(metavar="MODEL", help="A name from `dynsim models`, file.py or file.py:name.")]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a parameter or a start, as in K=3 or r=[1,2]. Repeatable."),
]
AxisRanges = Annotated[
    list[str] | None,
    Option(
        "--axis", metavar="NAME=LOW:HIGH:COUNT", help="Vary a name across members, as in prey=0.1:18:512. Repeatable."
    ),
]
OutputPath = Annotated[str | None, Option("--output", "-o", metavar="FILE.nc", help="Save the result as netCDF.")]
PicturePath = Annotated[str | None, Option("--plot", metavar="FILE.png", help="Draw the result (png, pdf, svg).")]
AsJson = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
ShowProgress = Annotated[bool, Option("--progress/--no-progress", help="Show a progress bar on standard error.")]
SolverName = Annotated[str | None, Option("--solver", metavar="NAME", help="A diffrax solver. Default: Dopri8.")]
Rtol = Annotated[float | None, Option("--rtol", help="Relative error allowed in a step. Default: 1e-8.")]
Atol = Annotated[float | None, Option("--atol", help="Absolute error allowed in a step. Default: automatic.")]
EngineName = Annotated[str, Option("--engine", metavar="auto|simd|xla", help="The back end.")]
PrecisionName = Annotated[str, Option("--precision", metavar="float64|float32", help="The type of the states.")]
MaxSteps = Annotated[int | None, Option("--max-steps", help="Steps that a member may take before it is undecided.")]
MaxDt = Annotated[float | None, Option("--max-dt", help="The longest step.")]
