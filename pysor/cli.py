"""The `pysor` command, and the flags that `python -m r_compat` shares with it."""

import argparse
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from pysor import __version__
from pysor.api import PARAMETERS, fit_call, make_call, sor
from pysor.data.call import Call
from pysor.data.cells import Options
from pysor.data.files import read, read_table
from pysor.errors import SORError, SORWarning, suggest
from pysor.formula.syntax import Source, names_in, parse
from pysor.results.printing import to_csv
from pysor.results.result import SORResult


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SORError(f"{message}. See {self.prog} --help.")


def _boolean(text: str) -> bool:
    if text.lower() not in ("true", "t", "yes", "1", "false", "f", "no", "0"):
        raise argparse.ArgumentTypeError(f"{text!r} is not true or false")
    return text.lower() in ("true", "t", "yes", "1")


def _number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _numbers(text: str) -> str:
    return f"c({text})"


def _matrix(text: str) -> list[list[float]]:
    try:
        return [[float(cell) for cell in row.replace(",", " ").split()] for row in text.split(";")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write the rows as '1, 0.5; 0.5, 1', not {text!r}") from None


_TYPES: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("y0", "init_sig_2", "tol"), float),
    **dict.fromkeys(("Mv", "n_boot", "seed", "maxit", "skip"), int),
    **dict.fromkeys(("est_var", "scale_fix", "progress"), _boolean),
    **dict.fromkeys(("support", "init_beta"), _numbers),
    "pi1_pi0_ratio": _number_or_column,
    "corr_mat": _matrix,
}
_FILE_OPTIONS = ("sep", "decimal", "encoding", "skip", "na", "text", "sheet")
_HELP = {
    "id": "The column of subjects. Without it, each row is a subject.",
    "pi1_pi0_ratio": "P(sampled | Z = 1) / P(sampled | Z = 0): a number or a column.",
    "hfunc": "h, as an R expression such as 'abs(y)' or 'ns(y, 4)'.",
    "support": "The responses to sum or integrate over, as 0:25 or 'seq(-4, 4, by = 0.1)'. Best left out.",
    "corr_mat": "The matrix for fixed or userdefined, as '1, 0.5; 0.5, 1'.",
}


def _flag(name: str) -> str:
    return "--" + name.lower().replace("_", "-")


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    """The file, a flag for each argument of `sor`, and one for each of `read_table`."""
    helps = dict(re.findall(r"^ +(\w+): (.*)$", f"{sor.__doc__}\n{read_table.__doc__}", re.MULTILINE)) | _HELP
    parser.add_argument("file", help="CSV, TSV, Excel, Parquet, Stata, SAS, SPSS, .rds or .RData")
    for title, names in (("the model", [name for name in PARAMETERS if name != "data"]), ("the file", _FILE_OPTIONS)):
        group = parser.add_argument_group(title)
        for name in names:
            group.add_argument(
                _flag(name),
                dest=name,
                type=_TYPES.get(name, str),
                action="append" if name in ("na", "text") else "store",
                help=helps.get(name),
                **({"nargs": "?", "const": True} if _TYPES.get(name) is _boolean else {}),  # type: ignore[arg-type]
            )
    parser.add_argument("--format", choices=("text", "csv", "json"), default="text")


def read_call(options: argparse.Namespace) -> Call:
    given = {name: value for name, value in vars(options).items() if name in PARAMETERS and value is not None}
    if missing := [_flag(name) for name in ("y_formula", "w1_formula") if name not in given]:
        raise SORError(f"{' and '.join(missing)} must be given, as in --y-formula 'y ~ x' --w1-formula 'z ~ x'.")
    trees = [parse(Source(name, text)) for name, text in given.items() if name.endswith("_formula")]
    used = names_in(*trees)
    used |= {str(given.get(name)) for name in ("waves", "weights", "pi1_pi0_ratio")}
    reading = replace(
        Options.checked(*(getattr(options, name) for name in _FILE_OPTIONS)),
        used=None if "." in used else frozenset(used),
        label=None if given.get("id") in used else given.get("id"),
        by_line=True,
    )
    return make_call(**given, data=read(options.file, reading))


def run(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> int:
    """Parse, and call the chosen command. Whatever is wrong becomes one message, with no traceback."""
    words = list(sys.argv[1:] if argv is None else argv)
    for k in reversed(range(1, len(words))):
        # argparse would take the value in "--support -3:3" for a flag.
        if re.match(r"-[\d.]", words[k]) and re.fullmatch(r"--[\w-]+", words[k - 1]):
            words[k - 1 : k + 1] = [f"{words[k - 1]}={words[k]}"]
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SORWarning)
            options, unknown = parser.parse_known_args(words)
            if unknown:
                flags = [*map(_flag, [*vars(options)])]
                raise SORError(f"{unknown[0]!r} is not understood.{suggest(unknown[0].partition('=')[0], flags)}")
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


def to_json(record: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: plain(value) for key, value in item.items()}
        if np.ndim(item):
            return [*map(plain, np.asarray(item).tolist())]
        return None if isinstance(item, float) and not np.isfinite(item) else item

    return json.dumps(plain(record), indent=2, allow_nan=False)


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
    )
    dispersion = fit.dispersion if isinstance(fit.dispersion, float) else None
    return {name: getattr(fit, name) for name in names} | {"dispersion": dispersion, "vcov": fit.vcov()}


def _fit(options: argparse.Namespace) -> int:
    if options.exponentiate and options.format == "json":
        raise SORError("--exponentiate is for text and csv. JSON holds the coefficients themselves.")
    call = read_call(options)
    with warnings.catch_warnings():
        if options.format == "text":
            warnings.simplefilter("ignore", SORWarning)  # the summary shows them
        fit = fit_call(call, {})
    if options.format == "json":
        print(to_json(_record(fit)))
    elif options.format == "csv":
        print(to_csv(fit.tidy(exponentiate=options.exponentiate)), end="")
    else:
        print(fit.summary(exponentiate=options.exponentiate))
    return 0 if fit.converged else 1


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog="pysor", description="Sequential offsetted regression.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"pysor {__version__}")
    fit = parser.add_subparsers(required=True, metavar="fit").add_parser(
        "fit", help="fit a model to a file", allow_abbrev=False
    )
    add_fit_arguments(fit)
    fit.add_argument("--exponentiate", action="store_true", help="show rate or odds ratios (text and csv)")
    fit.set_defaults(command=_fit)
    return run(parser, argv)
