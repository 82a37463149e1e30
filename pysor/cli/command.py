"""The `pysor` command, and the flags that `python -m r_compat` shares with it."""

import argparse
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from pysor import __version__
from pysor.api import fit_call, make_call
from pysor.cli.files import read_files
from pysor.cli.flags import FILE_FLAGS, MODEL_FLAGS, PAPER_FLAGS, add_design_file_flags, add_flags, flag_name
from pysor.cli.paper import Paper
from pysor.data.arguments import Call
from pysor.errors import SORError, SORWarning, suggest
from pysor.results.render.printing import to_csv
from pysor.results.result import SORResult


class Parser(argparse.ArgumentParser):
    """A parser whose errors are reported as any other bad input is."""

    def error(self, message: str) -> NoReturn:
        raise SORError(f"{message}. See {self.prog} --help.")


def add_fit_arguments(parser: argparse.ArgumentParser, formats: Sequence[str] = ("text", "csv", "json")) -> None:
    """Add the file, a flag for each argument of `sor`, and one for each keyword of `read_table`."""
    parser.add_argument("file", help="CSV, TSV, Excel, Parquet, Stata, SAS, SPSS, .rds or .RData")
    add_flags(parser, "the model", MODEL_FLAGS)
    add_flags(parser, "the file", FILE_FLAGS)
    parser.add_argument("--wave-order", help="the labels of --waves in order of time, as 'Screening,Week 2,Exit'")
    add_design_file_flags(parser)
    parser.add_argument("--format", choices=formats, default="text", help="all but text are in UTF-8")


def read_call(options: argparse.Namespace) -> Call:
    """The call that the flags describe, with the file as its data."""
    given = {name: value for name, value in vars(options).items() if name in MODEL_FLAGS and value is not None}
    if "y_formula" not in given:
        raise SORError("--y-formula must be given, as in --y-formula 'y ~ x'.")
    return make_call(**given | read_files(options, given))


def run(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> int:
    """Parse, and call the chosen command. Whatever is wrong becomes one message, with no traceback."""
    words = list(sys.argv[1:] if argv is None else argv)
    for k in reversed(range(1, len(words))):
        # argparse would take the value in "--support -3:3" for a flag.
        if re.match(r"-[\d.]", words[k]) and re.fullmatch(r"--[\w-]+", words[k - 1]):
            words[k - 1 : k + 1] = [f"{words[k - 1]}={words[k]}"]
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SORWarning)
            options, unknown = parser.parse_known_args(words)
            if unknown:
                flags = [flag_name(name) for name in vars(options)]
                raise SORError(f"{unknown[0]!r} is not understood.{suggest(unknown[0].partition('=')[0], flags)}")
            _set_up_output(getattr(options, "format", "text"))
            status = options.command(options)
        for warning in caught:
            print(f"warning: {warning.message}", file=sys.stderr)
        sys.stdout.flush()
    except (SORError, MemoryError) as error:
        print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return 130
    return int(status)


def _set_up_output(output_format: str) -> None:
    """CSV and JSON are for programs, which expect UTF-8. Text is for the console, and keeps its encoding."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if output_format == "text" else "utf-8", errors="backslashreplace")


def to_json(record: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: plain(value) for key, value in item.items()}
        if np.ndim(item):
            return [*map(plain, np.asarray(item).tolist())]
        return None if isinstance(item, float) and not np.isfinite(item) else item

    return json.dumps(plain(record), indent=2, allow_nan=False)


def _coding(fit: SORResult) -> list[str]:
    """A sentence for the response and for Z, where labels decided which level is 1."""
    fitted = fit._fitted
    return [coding for coding in (fitted.data.y.coding, fitted.study.z.coding) if coding]


def _record(fit: SORResult) -> dict[str, Any]:
    names = (
        "coefnames",
        "coefs",
        "se_coefs",
        "family",
        "link",
        "alpha",
        "nobs",
        "n_clusters",
        "converged",
        "n_iter",
        "notes",
        "method",
    )
    dispersion = fit.dispersion if isinstance(fit.dispersion, float) else None
    record = {name: getattr(fit, name) for name in names}
    cells = fit._fitted.study.cells
    design = None if cells is None else cells.rename_axis("cell").reset_index().to_dict("list")
    return record | {"dispersion": dispersion, "vcov": fit.vcov(), "coding": _coding(fit), "design": design}


def _record_of_check(fit: SORResult, pi0: Any) -> dict[str, Any] | None:
    if not fit.converged:
        return None
    check = fit.check(pi0)
    recommended = _record(check.recommended) | {"call": check.recommended.call}
    return {"verdict": check.verdict, "findings": check.findings, "reason": check.reason, "recommended": recommended}


def _fit(options: argparse.Namespace) -> int:
    if options.exponentiate and options.format == "json":
        raise SORError("--exponentiate is for text, csv and html. JSON holds the coefficients themselves.")
    if options.check and options.format == "csv":
        raise SORError("--check is for text and json. A CSV file has room for one table only.")
    paper, call = Paper(options), read_call(options)
    with warnings.catch_warnings():
        if options.format == "text":
            warnings.simplefilter("ignore", SORWarning)  # the summary shows them
        fit = paper.with_pi0(fit_call(call, {}))
    level, exponentiate = paper.level, options.exponentiate
    if options.format == "json":
        check = {"check": _record_of_check(fit, paper.pi0)} if options.check else {}
        text = to_json(_record(fit) | check | paper.fields(fit)) + "\n"
    elif options.format == "csv":
        table = fit.tidy(level=level, exponentiate=exponentiate)
        if coding := _coding(fit):
            # The opening word keeps a spreadsheet from running a name as a formula.
            table["coding"] = "Coding: " + " ".join(coding)
        text = to_csv(table)
    elif options.format == "html":
        text = paper.page(fit)
    else:
        parts = {}
        if options.check and fit.converged:
            parts["Checks"] = fit.check(paper.pi0, exponentiate=exponentiate)._at_level(level)
        text = f"{fit.summary(level=level, exponentiate=exponentiate)}\n"
        text += "".join(f"\n{title}\n\n{part}\n" for title, part in (parts | paper.sections(fit)).items())
    if options.export is not None and fit.converged:
        paper.export(fit)
    elif options.export is not None:
        print("warning: The fit did not converge, so it was not exported.", file=sys.stderr)
    if options.save is not None and fit.converged:
        fit.save(options.save, min_count=paper.min_count)
    elif options.save is not None:
        print("warning: The fit did not converge, so it was not saved.", file=sys.stderr)
    print(text, end="")
    return 0 if fit.converged else 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run `pysor fit`. The status is 1 if the fit did not converge, and 2 for bad input."""
    parser = Parser(prog="pysor", description="Sequential offsetted regression.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"pysor {__version__}")
    fit = parser.add_subparsers(required=True, metavar="fit").add_parser(
        "fit", help="fit a model to a file", allow_abbrev=False
    )
    add_fit_arguments(fit, ("text", "csv", "json", "html"))
    fit.add_argument("--exponentiate", action="store_true", help="show rate or odds ratios (not with json)")
    fit.add_argument("--check", action="store_true", help="test the assumptions, and recommend a fit (text and json)")
    add_flags(fit, "for a paper", PAPER_FLAGS)
    fit.set_defaults(command=_fit)
    return run(parser, argv)
