"""`python -m validation COMMAND`. Each study rewrites its page under docs/evidence."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from pysor import SORError
from pysor.cli.command import Parser, run
from validation import course, manual
from validation.generated import declared_page, truth_page
from validation.generated.runs import show_study
from validation.pages import EVIDENCE, Page

_COMMANDS = {
    "agreement": ("pysor against R's SOR, survey and geepack, case by case", None),
    "paper": ("the paper's Tables 1 to 4", 2000),
    "coverage": ("the other families, links and models, where they are true", 2000),
    "small": ("each cov_type with 30 and 60 subjects", 1000),
    "size": ("how often a true hypothesis is rejected in a small sample, with the corrections", 1000),
    "designs": ("each way of giving the design, and the estimators beyond the paper's", 1000),
    "named_designs": ("nested case-control, case-cohort and clinic studies, judged by their truth", 500),
    "cohorts": ("biased samples from complete public cohorts", 300),
    "few": ("samples of 200 subjects from those cohorts, with each correction and with useless terms", 300),
    "calibration": ("calibrate='~ .' on real cohorts, and the guard against a prediction trained on the sample", 300),
    "accurate": ("calibration to a prediction with which few of the sampled disagree", 300),
    "subgroups": ("coverage in a subgroup and with clinics, and warnings on correctly analysed studies", 500),
    "dropout": ("real cohorts that are made to lose subjects", 300),
    "planning": ("whether a plan keeps its promises, and whether another allocation is better", 1000),
    "checks": ("what check() finds and recommends, for right and wrong models", 500),
    "generated": ("generated studies, judged by their complete populations", 100),
    "declared": ("the coverage, warnings and cost of a fit that says how its study ran", 1000),
    "bench": ("speed and memory beside other programs, in about twelve minutes", 6),
}
# Every other page is written by the module that has its name.
_GENERATED_PAGES = {"generated": truth_page, "declared": declared_page}


def _command(options: argparse.Namespace) -> int:
    _check_replicates(options)
    return _write(import_module(f"validation.{options.name}").run(options), options)


def _check_replicates(options: argparse.Namespace) -> None:
    if getattr(options, "replicates", 1) < 1:
        raise SORError("--replicates must be at least 1.")


def _write(page: Page, options: argparse.Namespace) -> int:
    print(f"Wrote {page.write(options.out / f'{options.name}.md')}")
    return _report_misses(page)


def _report_misses(page: Page) -> int:
    for miss in page.misses:
        print(f"NOT MET: {miss}")
    return int(bool(page.misses))


def _bench(options: argparse.Namespace) -> int:
    if options.against is not None:
        options.name = "earlier"
    return _command(options)


def _generated(options: argparse.Namespace) -> int:
    if options.seed is not None:
        if options.seed < 0:
            raise SORError("--seed must be at least 0.")
        return int(not show_study(options.seed))

    _check_replicates(options)
    module = _GENERATED_PAGES[options.name]
    if options.small:
        options.replicates = min(options.replicates, module.SMALL_REPLICATES)
    page = module.new_page()
    for name, add_part in module.PARTS.items():
        if options.only in (None, name):
            add_part(page, options)
    if options.small or options.only:
        print(*page.parts, sep="\n\n")
        return _report_misses(page)
    return _write(page, options)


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
    for name, module in _GENERATED_PAGES.items():
        command = commands.choices[name]
        command.set_defaults(command=_generated)
        command.add_argument("--small", action="store_true", help="print a quick run, and write no page")
        command.add_argument("--only", choices=list(module.PARTS), help="print this part, and write no page")
        command.add_argument("--seed", type=int, help="print and judge this one study, and write no page")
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
