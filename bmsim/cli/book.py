"""The options that describe a book, which `calibrate` and `project` share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option


def _option(flag: str, metavar: str, help: str) -> Any:
    return Option(flag, metavar=metavar, help=help, show_default=False, rich_help_panel="The book")


SpreadOption = Annotated[
    str | None,
    _option("--spread", "WEIGHTS", "Today's policies by class or level, as in 0=45,1=10. Default: the steady state."),
]
BookOption = Annotated[
    Path | None, _option("--book", "FILE", "A table of today's policies: a row each, or a row a level with --weight.")
]
ClassOption = Annotated[str | None, _option("--class", "COLUMN", "The policy's class or level.")]
ExposureOption = Annotated[
    str | None, _option("--exposure", "COLUMN", "The policy's years in force; or a number, their total.")
]
CountOption = Annotated[str | None, _option("--count", "COLUMN", "The policy's number of claims.")]
AmountOption = Annotated[str | None, _option("--amount", "COLUMN", "The total of the policy's claims.")]
WeightOption = Annotated[str | None, _option("--weight", "COLUMN", "How many policies the row stands for.")]
IdOption = Annotated[list[str] | None, _option("--id", "COLUMN", "Rows with one id are one policy. Repeatable.")]
DecimalOption = Annotated[str | None, _option("--decimal", "MARK", "The decimal mark, '.' or ',', if in doubt.")]
EncodingOption = Annotated[str | None, _option("--encoding", "NAME", "The encoding, such as cp1250, if in doubt.")]
SheetOption = Annotated[
    str | None, _option("--sheet", "NAME", "The sheet, or the table in an R file, if several would do.")
]
