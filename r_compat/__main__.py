"""`python -m r_compat compare FILE ...` and `python -m r_compat setup`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from pysor import SORError
from pysor._for_r import CommandParser, add_fit_arguments, read_call, run, to_csv
from r_compat.live.comparison import compare_call
from r_compat.live.report import RECORD_ENDINGS
from r_compat.live.setting_up import install_r_package, set_up


def _compare(options: argparse.Namespace) -> int:
    for path in options.save:
        if Path(path).suffix.lower() not in RECORD_ENDINGS:
            raise SORError(f"--save must name a file that ends in .html or .json, not {path!r}.")
    report = compare_call(read_call(options), {}, options.timeout)
    if options.format == "json":
        print(report._json(), end="")
    elif options.format == "html":
        print(report._without_messages()._page(), end="")
    elif options.format == "csv":
        table = report.tidy().assign(verdict=report.verdict)
        if report.coding:
            # The opening word keeps a spreadsheet from running a name as a formula.
            table["coding"] = "Coding: " + " ".join(report.coding)
        print(to_csv(table), end="")
    else:
        print(report)
    for path in options.save:
        report.save(path)
    return int(report.verdict == "differ")


def _setup(options: argparse.Namespace) -> int:
    if options.r_package:
        install_r_package()
        print("The R package is ready. In R, write library(pysor) in place of library(SOR).")
        return 0
    set_up(not options.rpy2_only)
    print("rpy2 is ready." if options.rpy2_only else "rpy2 and SOR are ready.")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    parser = CommandParser(
        prog="python -m r_compat", description="pysor beside R's SOR, survey and geepack.", allow_abbrev=False
    )
    commands = parser.add_subparsers(required=True, metavar="{compare,setup}")
    compare = commands.add_parser(
        "compare", help="fit a file with both; the status is 1 if they differ", allow_abbrev=False
    )
    add_fit_arguments(compare, ("text", "csv", "json", "html"))
    compare.add_argument(
        "--save", action="append", default=[], metavar="FILE", help="write a record to file, as .html or .json"
    )
    compare.add_argument("--timeout", type=float, default=300, help="the seconds allowed to each R call")
    compare.set_defaults(command=_compare)
    setup = commands.add_parser("setup", help="install an rpy2 that suits this R, and SOR from CRAN; or the R package")
    part = setup.add_mutually_exclusive_group()
    part.add_argument("--rpy2-only", action="store_true", help="leave R's packages as they are")
    part.add_argument("--r-package", action="store_true", help="install only the R package pysor, with reticulate")
    setup.set_defaults(command=_setup)
    return run(parser, argv)


if __name__ == "__main__":
    sys.exit(main())
