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
OutputPath = Annotated[
    str | None, Option("--output", "-o", metavar="FILE.nc", help="Save the result as netCDF, or as FILE.csv.")
]
BulkOutputPath = Annotated[
    str | None,
    Option(
        "--output", "-o", metavar="FILE.nc", help="Save as netCDF or FILE.csv, or stream to RUN.zarr, which resumes."
    ),
]
PicturePath = Annotated[str | None, Option("--plot", metavar="FILE.png", help="Draw the result (png, pdf, svg).")]
AsJson = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
BoxRanges = Annotated[
    list[str] | None,
    Option("--box", metavar="NAME=LOW:HIGH", help="A state's range, in place of the model's own. Repeatable."),
]
ViewName = Annotated[str | None, Option("--view", metavar="series|plane|3d|multipliers", help="What --plot shows.")]
SectionText = Annotated[
    str | None,
    Option(
        "--section", metavar="NAME=LEVEL:up|down|both", help="The crossings to count; also NAME=minima or NAME=maxima."
    ),
]
SheetName = Annotated[str | None, Option("--sheet", metavar="NAME", help="The sheet, if a workbook has several.")]
DecimalMark = Annotated[str | None, Option("--decimal", metavar=".|,", help="The decimal mark, if it is in doubt.")]
DateOrder = Annotated[str | None, Option("--dates", metavar="dmy|mdy", help="The order in dates like 01/02/2024.")]
