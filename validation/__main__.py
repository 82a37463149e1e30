"""`python -m validation COMMAND`. Each study rewrites its page under docs/evidence."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from pysor import SORError
from pysor.cli.command import Parser, run
from validation import course, manual
from validation.pages import EVIDENCE

_COMMANDS = {
    "agreement": ("pysor against R's SOR, survey and geepack, case by case", None),
    "paper": ("the paper's Tables 1 to 4", 2000),
    "coverage": ("the other families, links and models, where they are true", 2000),
    "small": ("each cov_type with 30 and 60 subjects", 1000),
    "designs": ("each way of giving the design, and the estimators beyond the paper's", 1000),
    "cohorts": ("biased samples from complete public cohorts", 300),
    "few": ("samples of 200 subjects from those cohorts, with each correction and with useless terms", 300),
    "subgroups": ("coverage in a subgroup and with clinics, and warnings on lawful studies", 500),
    "dropout": ("real cohorts that are made to lose subjects", 300),
    "planning": ("whether a plan keeps its promises, and whether another allocation is better", 1000),
    "checks": ("what check() finds and recommends, for right and wrong models", 500),
    "bench": ("speed and memory beside other programs, in about five minutes", 6),
}


def _command(options: argparse.Namespace) -> int:
    page = import_module(f"validation.{options.name}").run(options)
    print(
        f"Wrote {page.write(options.out / f'{options.name}.md')}",
        *(f"NOT MET: {miss}" for miss in page.misses),
        sep="\n",
    )
    return int(bool(page.misses))


def _bench(options: argparse.Namespace) -> int:
    if options.replicates < 1:
        raise SORError("--replicates must be at least 1.")
    if options.against is not None:
        options.name = "earlier"
    return _command(options)


def _manual(options: argparse.Namespace) -> int:
    manual.rewrite()
    return 0


def _course(options: argparse.Namespace) -> int:
    course.rewrite()
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog="python -m validation", description=__doc__)
    commands = parser.add_subparsers(required=True, dest="name")
    for name, (purpose, replicates) in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose)
        command.set_defaults(command=_command)
        command.add_argument("--out", type=Path, default=EVIDENCE, help="the folder for the page")
        if replicates:
            command.add_argument("--replicates", type=int, default=replicates)
        if replicates and name != "bench":
            command.add_argument("--jobs", type=int, default=-1, help="the number of workers")
    commands.choices["agreement"].add_argument("--record", action="store_true", help="run R, and rewrite its records")
    commands.choices["agreement"].add_argument("--recorded", action="store_true", help="use the records, and not SOR")
    for name in ("paper", "checks"):
        commands.choices[name].add_argument("--adhd", type=Path, help="the file of the paper's ADHD study")
    bench = commands.choices["bench"]
    bench.set_defaults(command=_bench)
    bench.add_argument("--only", default="", metavar="TEXT", help="run just the rows with this text in their title")
    kind = bench.add_mutually_exclusive_group()
    kind.add_argument("--long", action="store_true", help="add every family and correlation at a million rows")
    kind.add_argument("--against", type=Path, metavar="PATH", help="compare with an earlier checkout instead")
    commands.add_parser("manual", help="run the examples in the docs, and rewrite their output").set_defaults(
        command=_manual
    )
    commands.add_parser("course", help="run the notebooks, and rewrite their output").set_defaults(command=_course)
    return run(parser, argv)


if __name__ == "__main__":
    sys.exit(main())
