"""Options that decide which rows and columns are read, and so what the shards hold."""

from dataclasses import dataclass
from typing import Any

from sketchless.options.field import option


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    features: tuple[str, ...] | None = option(
        None, "Columns to fit on. Default: all but the target and weights.", many=True, metavar="A,B"
    )
    exclude: tuple[str, ...] = option((), "Columns to leave out of the features.", many=True, metavar="A,B")
    categorical: tuple[str, ...] = option(
        (), "Numeric columns to treat as categories. Text columns are anyway.", many=True, metavar="A,B"
    )
    weights: Any = option(None, "Column of non-negative row weights.", object, metavar="COLUMN")
    header: bool = option(True, "The file has no header: columns are x0, x1, ...", bool)
    missing: str = option("drop", "What to do with rows that have empty cells.", choices=("drop", "error"))
    missing_values: tuple[str, ...] | None = option(
        None, "Cells that mean missing, in place of NA, N/A, NaN, null and ?.", many=True, metavar="A,B"
    )
    delimiter: str | None = option(
        None, "Between cells: one character, 'tab' or 'space'. Default: detected.", metavar="CHARACTER"
    )
    decimal: str | None = option(
        None, "The decimal mark of a text file. Default: detected.", choices=("point", "comma")
    )
    text_encoding: str | None = option(
        None, "Of a text file, such as cp1252. Default: detected.", metavar="NAME"
    )
    skip_lines: int | None = option(
        None, "Lines above the header of a text file. Default: detected.", int, at_least=0, metavar="N"
    )
