"""The grammar of the command line."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import NoReturn

from glampen._version import __version__
from glampen._words import (
    FAMILY_NAMES,
    FORMATS_READ,
    KINDS,
    LEVEL,
    PENALTIES,
    REPEATS,
    RESULT_ENDINGS,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"glampen: error: {message} (see {self.prog} --help)\n")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading tables (found from the file where that is safe)")
    group.add_argument("--sep", help="the separator: a character, tab or space")
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,"
    )
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y, or none")
    group.add_argument("--sheet", help="the sheet of a workbook")


def _add_intervals(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--level", type=float, default=LEVEL, help="of the intervals (%(default)s)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def _add_results(parser: argparse.ArgumentParser) -> None:
    endings = ", ".join(RESULT_ENDINGS)
    parser.add_argument("--out", type=Path, help=f"the fitted values: {endings}")
    parser.add_argument("--no-intervals", action="store_true", help="leave the intervals out")
    _add_intervals(parser)


def _add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help=f"the data; glampen reads {FORMATS_READ}")
    parser.add_argument(
        "more",
        type=Path,
        nargs="*",
        default=[],
        help="further files of one series; a pattern works too",
    )
    parser.add_argument(
        "--axes",
        nargs="+",
        metavar="NAME",
        help="the columns of coordinates, or names for an array's axes",
    )
    parser.add_argument(
        "--value",
        metavar="NAME",
        dest="values",
        action="append",
        help="the column or variable with the data; fill takes it repeatedly, and by default all",
    )
    for role in ("weights", "exposure", "offset"):
        parser.add_argument(
            f"--{role}", metavar="NAME", help="a column or variable, a FILE, or FILE:NAME"
        )
    parser.add_argument("--family", default="gaussian", type=str.lower, choices=FAMILY_NAMES)
    parser.add_argument("--quiet", action="store_true", help="no progress bar and no summary")


def _add_picture(parser: argparse.ArgumentParser, about: str) -> None:
    group = parser.add_argument_group("the picture (by default a map, or the first two axes)")
    group.add_argument("--plot", type=Path, help=f"a picture of {about}")
    group.add_argument(
        "--plot-at", nargs="+", action="extend", metavar="AXIS=VALUE", help="the slice to show"
    )
    group.add_argument("--plot-axes", nargs="+", metavar="AXIS", help="one or two axes to show")


def _add_fill(parser: argparse.ArgumentParser) -> None:
    _add_data(parser)
    parser.add_argument(
        "--out", required=True, help="a file of the input's kind, or a folder for one of each input"
    )
    parser.add_argument(
        "--where",
        metavar="MASK",
        help="fill only where this column, variable or FILE is not zero; NAME=1,2 for where it "
        "has those values; or ever-observed, to leave places that are always empty",
    )
    parser.add_argument(
        "--max-gap",
        nargs="+",
        action="extend",
        metavar="AXIS=LENGTH",
        help="leave longer holes alone: a number of cells, or a time such as 6h or 3d",
    )
    parser.add_argument(
        "--step",
        nargs="+",
        action="extend",
        metavar="AXIS=STEP",
        help="the step of the rows to add: a number, a time such as 1h or 1mo, auto or none",
    )
    parser.add_argument(
        "--inside",
        nargs="?",
        const="",
        metavar="AXIS",
        help="fill only between observed values, by default in time",
    )
    parser.add_argument(
        "--only", nargs="+", action="extend", metavar="NAME", help="the variables to fill"
    )
    parser.add_argument(
        "--kind",
        nargs="+",
        action="extend",
        metavar="NAME=KIND",
        help=f"for one variable, or KIND for all: {', '.join(KINDS)}",
    )
    parser.add_argument("--no-flag", action="store_true", help="do not mark the filled cells")
    parser.add_argument("--intervals", action="store_true", help="add prediction intervals")
    parser.add_argument("--save", type=Path, help="what was learned, for --filler")
    parser.add_argument(
        "--filler", type=Path, help="fill with this saved filler, and learn nothing"
    )
    _add_intervals(parser)
    _add_picture(parser, "a slice before and after")
    _add_model(parser, "auto")
    _add_layout(parser)


def _add_smooth(parser: argparse.ArgumentParser) -> None:
    _add_data(parser)
    _add_results(parser)
    parser.add_argument("--save", type=Path, help="the model, for `glampen predict`")
    _add_picture(parser, "the raw, fitted and residual values")
    _add_model(parser, "pspline")
    _add_layout(parser)


def _add_model(parser: argparse.ArgumentParser, penalty: str) -> None:
    model = parser.add_argument_group("the model (AXIS=VALUE for one axis, VALUE for all)")
    for name, about in (
        ("period", "make an axis cyclic; in days for dates"),
        ("domain", "LOW:HIGH, a wider range to forecast into"),
        ("n-basis", "the number of B-splines"),
        ("knots", "A,B,C: the interior knots"),
        ("monotone", "increasing or decreasing; from 30 onward, increasing:30:"),
        ("order", "the order of the differences"),
        ("lam", "the strength of the penalty"),
    ):
        model.add_argument(
            f"--{name}", nargs="+", action="extend", metavar="AXIS=VALUE", help=about
        )
    model.add_argument("--penalty", default=penalty, choices=PENALTIES)
    model.add_argument("--along", nargs="+", metavar="AXIS", help="smooth along these axes only")
    model.add_argument(
        "--variables",
        metavar="AXIS",
        help="the axis that lists variables in their own units, or none",
    )
    model.add_argument(
        "--bounds",
        action="append",
        metavar="LOW:HIGH",
        help="limits such as 0:; for one variable of fill, NAME=0:100",
    )
    model.add_argument("--robust", action="store_true", help="discount outliers")
    model.add_argument("--quantile", type=float, help="fit this quantile in place of the mean")
    model.add_argument(
        "--no-stiffen", dest="stiffen", action="store_false", help="keep the lambdas of REML"
    )
    model.add_argument("--select", choices=["reml", "cv"], help="how lambda is chosen")
    model.add_argument("--seed", type=int, default=0)
    model.add_argument("--threads", type=int)


def model_defaults() -> dict[str, object]:
    """The defaults of the flags of fill that describe what is to be learned."""
    parser = argparse.ArgumentParser()
    _add_model(parser, "auto")
    defaults = vars(parser.parse_args([])) | {"family": "gaussian", "kind": None}
    return {name: default for name, default in defaults.items() if name != "threads"}


def _add_layout(parser: argparse.ArgumentParser) -> None:
    _add_reading(parser)
    group = parser.add_argument_group("the layout")
    group.add_argument(
        "--layout",
        choices=["long", "wide", "matrix"],
        help="a row for each cell; or a matrix with, or without, labels",
    )
    group.add_argument(
        "--na",
        action="append",
        default=[],
        metavar="TEXT",
        help="one more spelling of a missing value, such as --na=-999",
    )
    group.add_argument(
        "--repeats",
        default="error",
        choices=REPEATS,
        help="what to do where a cell has several rows",
    )
    group.add_argument(
        "--by-chunk", action="store_true", help="read NetCDF or .npy by chunk, with Dask"
    )


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="glampen", description="Smooth arrays and fill their holes.")
    parser.add_argument("--version", action="version", version=f"glampen {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_fill(commands.add_parser("fill", help="fill the holes of a file", allow_abbrev=False))
    _add_smooth(
        commands.add_parser("smooth", help="smooth a table or an array", allow_abbrev=False)
    )

    predict = commands.add_parser("predict", help="evaluate a saved model", allow_abbrev=False)
    predict.add_argument("model", type=Path)
    where = predict.add_mutually_exclusive_group()
    where.add_argument(
        "--at",
        nargs="+",
        action="extend",
        metavar="AXIS=VALUES",
        help="new coordinates: A,B,C or FROM:TO or FROM:TO:STEP, ends included",
    )
    where.add_argument("--points", type=Path, help="a table with a column for each axis")
    _add_results(predict)
    _add_reading(predict)

    commands.add_parser("info", help="describe a saved model").add_argument("model", type=Path)
    demo = commands.add_parser(
        "demo", help="fill the holes of a generated field", allow_abbrev=False
    )
    demo.add_argument(
        "--plot", type=Path, default=Path("glampen-demo.png"), help="the picture to write"
    )
    return parser
