"""The flags of the commands: how each is parsed, and its help."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple


class Flag(NamedTuple):
    """A flag that `repeats` may be given several times."""

    help: str
    parse: Callable[[str], object] = str
    repeats: bool = False


def _boolean(text: str) -> bool:
    if text.lower() in ("true", "t", "yes", "1"):
        return True
    if text.lower() in ("false", "f", "no", "0"):
        return False
    raise argparse.ArgumentTypeError(f"{text!r} is not true or false")


def _number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _true_or_column(text: str) -> bool | str:
    return True if text.lower() == "true" else text


def _r_vector(text: str) -> str:
    return f"c({text})"


def _matrix(text: str) -> list[list[float]]:
    try:
        return [[float(cell) for cell in row.replace(",", " ").split()] for row in text.split(";")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write the rows as '1, 0.5; 0.5, 1', not {text!r}") from None


# One for each argument of `sor` but `data`.
MODEL_FLAGS = {
    "y_formula": Flag("The model of interest, such as 'y ~ x * time'."),
    "w1_formula": Flag("Z on the left, and the covariates of the auxiliary model on the right."),
    "w2_formula": Flag("The covariates that multiply h(y) in the auxiliary model. The default is '~ 1'."),
    "id": Flag("The column of subjects. Without it, each row is a subject."),
    "waves": Flag("The column with each row's planned visit, for follow-up and for the ordered correlations."),
    "family": Flag("binomial (the default), poisson, negative_binomial, normal, gamma or inverse_gaussian."),
    "y0": Flag("Accepted because R's function has it. It cancels from every estimate.", float),
    "hfunc": Flag("h, as an R expression such as 'abs(y)' or 'ns(y, 4)'. The default is y itself."),
    "support": Flag(
        "The responses to sum or integrate over, as 0:25 or 'seq(-4, 4, by = 0.1)'. It is best left out.", _r_vector
    ),
    "pi1_pi0_ratio": Flag("P(sampled | Z = 1) / P(sampled | Z = 0), as a number or a column.", _number_or_column),
    "init_beta": Flag("Starting values, as '-1, 0, 0'. They are never needed.", _r_vector),
    "init_sig_2": Flag("The known variance or dispersion, under --est-var false.", float),
    "weights": Flag("The column that multiplies each row's part in the equations. These are not sampling weights."),
    "est_var": Flag("Whether to estimate the dispersion: true (the default) or false.", _boolean),
    "CORSTR": Flag("independence (the default), exchangeable, ar1, m-dependent, unstructured, fixed or userdefined."),
    "Mv": Flag("The order of m-dependent.", int),
    "corr_mat": Flag("The matrix for fixed or userdefined, as '1, 0.5; 0.5, 1'.", _matrix),
    "scale_fix": Flag("true takes the scale as 1 in the correlation, and false estimates it.", _boolean),
    "link": Flag("A link other than the family's canonical one."),
    "dispersion_formula": Flag("Covariates of the log dispersion, such as '~ time'."),
    "cov_type": Flag("The standard errors: robust (the default), bias_reduced or bootstrap."),
    "n_boot": Flag("The number of bootstrap samples.", int),
    "seed": Flag("The seed of the bootstrap.", int),
    "progress": Flag("Whether the bootstrap shows a progress bar.", _boolean),
    "maxit": Flag("The most iterations of each stage.", int),
    "tol": Flag("The fit has converged when its next step is shorter than this many standard errors.", float),
    "method": Flag("The estimator: sor (the default), smoothed, calibrated, ipw or naive."),
    "sampling": Flag(
        "A file with each cell's probability, count or prevalence; or the column with each row's probability."
    ),
    "cohort": Flag("A file of everyone who could have been sampled. It may be the data's own file."),
    "strata": Flag("What the sampling from the cohort used besides Z, such as '~ female'."),
    "calibrate": Flag("Columns of the cohort that help to predict what it lacks, as in '~ score', or '~ .' for all."),
    "subset": Flag("A subgroup, such as 'age < 2'. The file must still have the whole sample."),
    "cluster": Flag("The column of units, such as clinics, that hold whole subjects."),
    "sampled": Flag(
        "Who was chosen: a column or condition of the cohort, or else of the file. true means everyone in the file.",
        _true_or_column,
    ),
    "nonresponse": Flag("What it depends on that a chosen subject has complete data, such as '~ age'."),
    "last_wave": Flag("The last wave at which each subject was due, as one wave or a column.", _number_or_column),
    "dropout": Flag("What leaving the study depends on, such as '~ y + factor(visit)'. It needs --waves."),
    "missed": Flag("What missing a visit depends on, for those who come back, such as '~ y'. It needs --waves."),
    "t_reference": Flag("Whether intervals use t, for a small sample. It is the default with --cluster.", _boolean),
}

# One for each keyword of `read_table`.
FILE_FLAGS = {
    "sep": Flag("The character between cells. 'tab' is a tab, and ' ' is any run of spaces."),
    "decimal": Flag("The decimal mark, '.' or ','. Once it is given, the other one may group thousands."),
    "encoding": Flag("The encoding of the text, such as cp1250."),
    "skip": Flag("The number of lines above the header.", int),
    "na": Flag("A further spelling of a missing value, such as -99. Repeat the flag for more.", repeats=True),
    "text": Flag("A column to keep as text. Repeat the flag for more.", repeats=True),
    "sheet": Flag("The Excel sheet, the data frame in an .RData file, or the file in a zip archive."),
    "codes": Flag("A column with value labels to keep as its codes. Repeat the flag for more.", repeats=True),
}
# What `pysor fit` gives besides the estimates.
PAPER_FLAGS = {
    "describe": Flag("A column for Table 1, or several as 'age,sex'. The flag may be repeated.", repeats=True),
    "describe_by": Flag("The column whose groups Table 1 describes."),
    "median": Flag("A column of Table 1 that gets a median and quartiles, or several as 'crp,age'.", repeats=True),
    "smd": Flag("Add to Table 1 the standardised differences between its groups.", _boolean),
    "flow": Flag("Add what became of every subject, and who was seen at each wave.", _boolean),
    "min_count": Flag("Smaller counts are hidden in all but the summary. The default is 5.", int),
    "means": Flag("Marginal means: alone, at 'time=0,2,4', or along 'age'. Repeat it for more columns.", repeats=True),
    "means_by": Flag("A column whose groups each get their own marginal means. Repeat it for more.", repeats=True),
    "means_over": Flag("What the marginal means average over: visits (the default) or subjects."),
    "pi0": Flag("P(sampled | Z = 0), as a number or a column, where the design gives only ratios.", _number_or_column),
    "sensitivity": Flag("Refit with other sampling probabilities.", _boolean),
    "sensitivity_dropout": Flag("Refit with leaving that depends on the response that was not seen.", _boolean),
    "multiples": Flag("The multiples for those refits, as '0.5, 2'. The default runs from 1/4 to 4.", _r_vector),
    "where": Flag("The stratum whose sampling ratio is multiplied, such as 'girl == 1'."),
    "z_level": Flag("The level of Z whose chance of being sampled is multiplied."),
    "methods_text": Flag("Add a paragraph for the methods section of a paper.", _boolean),
    "level": Flag("The confidence level of the intervals. The default is 0.95.", float),
    "title": Flag("The heading of the HTML page."),
    "export": Flag("A .docx, .tex or .html file for the estimates and the other tables, as a journal prints them."),
    "label": Flag("Words for a name on the page or in the export, as 'girl=Sex'. Repeat it for more.", repeats=True),
    "caption": Flag("The caption of the export's estimates. Repeat it for each further table, in order.", repeats=True),
    "digits": Flag("The decimals of the numbers in the export.", int),
    "save": Flag("A .json file to save the fit in, without its rows, for pysor.load."),
}
DESIGN_FILES = ("sampling", "cohort")  # the arguments that name a further file, which has those flags too


def flag_name(argument: str) -> str:
    """The flag for an argument, such as --y-formula for y_formula."""
    return "--" + argument.lower().replace("_", "-")


def add_flags(parser: argparse.ArgumentParser, title: str, flags: dict[str, Flag]) -> None:
    """Add the flags as one group of the help."""
    group = parser.add_argument_group(title)
    for argument, flag in flags.items():
        name = flag_name(argument)
        if flag.parse is _boolean:
            group.add_argument(name, dest=argument, type=flag.parse, help=flag.help, nargs="?", const=True)
        else:
            action = "append" if flag.repeats else "store"
            alone: dict[str, Any] = {"nargs": "?", "const": ""} if argument == "means" else {}
            group.add_argument(name, dest=argument, type=flag.parse, help=flag.help, action=action, **alone)


def add_design_file_flags(parser: argparse.ArgumentParser) -> None:
    """Add --cohort-sheet and the like. The help describes them all at once."""
    group = parser.add_argument_group(
        "the files of --sampling and --cohort",
        "Each flag of the file has a form for each of these, such as --sampling-sheet, --sampling-decimal, "
        "--cohort-sheet and --cohort-na. Without them, both files take the data's --text and --codes. The cohort also "
        "takes its --na and, if their extensions are the same, its --sep, --decimal, --encoding and --skip.",
    )
    for argument in DESIGN_FILES:
        for name, flag in FILE_FLAGS.items():
            action = "append" if flag.repeats else "store"
            group.add_argument(flag_name(f"{argument}_{name}"), type=flag.parse, action=action, help=argparse.SUPPRESS)
