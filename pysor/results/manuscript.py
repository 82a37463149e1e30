"""The methods of a result that make the parts of a paper."""

from typing import Any

from pysor.data.arguments import whole_number
from pysor.errors import warn
from pysor.fitting.fitted import Fitted
from pysor.results import saving
from pysor.results.accounting import account_of, counts_of
from pysor.results.coefficients import Coefficients
from pysor.results.paper.describing import describe
from pysor.results.paper.disclosure import with_numbered_cuts
from pysor.results.paper.flow import Flow
from pysor.results.paper.methods import Methods
from pysor.results.paper.report import ReportOptions, report
from pysor.results.paper.small_counts import Ledger
from pysor.results.paper.table_one import TableOne
from pysor.results.render.printing import write_file


class Manuscript(Coefficients):
    """The part of `SORResult` that writes tables, text and files."""

    _fitted: Fitted

    def describe(
        self,
        variables: Any,
        *,
        by: str | None = None,
        median: Any = None,
        smd: bool = False,
        pi0: Any = None,
        min_count: int = 5,
    ) -> TableOne:
        """Return Table 1: the sample as it is, the sample weighted, and the cohort where it has the column.

        Each subject counts once, at their first visit by `waves`, even if the fit left it out for a missing value.
        Without `waves` it is their first row in the data, and the table says so. An event that ends a subject's rows is
        counted over the whole follow-up. If visits were sampled, the table counts visits.
        The weights w are those of `row_weights`. A weighted mean is sum(w x) / sum(w), and the variance is the weighted
        mean square about it, times n / (n - 1). These are the numbers of `svymean` and `svyvar` in R's survey.
        For a fit of a subgroup, every column is of that subgroup.

        A weighted quartile is the least value at which the weights' share reaches it, as in survey's `svyquantile`.
        Where there are no weights, or a group's are all equal, quartiles are interpolated, as in R's `quantile`.

        Args:
            variables: The names of columns of the data, which need not be in the model. Numbers get a mean and a
                standard deviation. Text, factors and columns with two values get counts and percentages.
                Write "factor(stage)" to count the values of a column of numbers.
            by: The name of a column. Each of its groups is described by itself.
            median: Those of the variables that get a median and quartiles, in place of a mean.
            smd: Whether to give each variable's absolute standardised difference between the groups, as R's tableone
                does. It is the difference of the means over the root of the groups' average variance. A factor gets
                the form of Yang and Dalton (2012), and more than two groups get the mean over all pairs.
            pi0: The probability of being sampled at Z = 0, as in `ipw`. Ratios alone do not say how large each stratum
                is in the population. You are warned if that matters and pi0 is not given.
            min_count: Counts from 1 to one less than this are hidden, with any that would give them away. Give 0 to
                show every count. A mean of under three subjects is never shown, nor a median of under five.

        Returns:
            A `TableOne`, which prints as a table and has `tidy()`, `to_html()`, `to_latex()` and `to_docx()`.

        Examples:
            >>> table = fit.describe(["symptoms", "referred"], by="girl", pi0="pi0").tidy()
            >>> table["source"].unique().tolist()
            ['sample', 'weighted']
        """
        return describe(self._fitted, variables, by, pi0, min_count, median=median, smd=smd)

    def methods_text(self, *, min_count: int = 5) -> str:
        """Return a paragraph for the methods section of a paper, with its references.

        It gives this fit's design and sizes, model, estimator, missing data, standard errors and software. It uses the
        names of your columns, so put your own words in their place.

        Args:
            min_count: A smaller count of subjects or rows is given as "fewer than" this, and one that would give it
                away is left out. Give 0 to show every count.

        Returns:
            The paragraph, a blank line, and the references with one on each line.

        Examples:
            >>> print(fit.methods_text())
            The sample had 404 subjects, drawn with a probability that depended on referred. ...
        """
        ledger = Ledger(whole_number("min_count", min_count, 0))
        self._fitted.require_convergence("an account of its methods")
        return str(Methods.of(account_of(with_numbered_cuts(self._fitted), ledger, compares=False)))

    def flow(self, *, min_count: int = 0) -> Flow:
        """Return what became of every subject, from the cohort to the fit, and who was seen at each wave.

        Args:
            min_count: Counts from 1 to one less than this are hidden, with any that would give them away. By default
                none is. A report and a saved fit hide those under 5.

        Returns:
            A `Flow`, which prints as a table and has `tidy()`, `by_wave` and `plot()`.

        Examples:
            >>> fit.flow().tidy()["subjects"].tolist()
            [404, 404]
        """
        least = whole_number("min_count", min_count, 0)
        return Flow(counts_of(self._fitted, Ledger(least) if least else None).flow(), least, self._record.vocabulary)

    def save(self, path: Any, *, min_count: int = 5) -> None:
        """Write the estimates and their description to a JSON file, which `pysor.load` reads.

        The file has no row of the data, no id and no code. It has the summary, the flow and the methods paragraph,
        with each warning only in words that quote no data. It has every coefficient, so you are warned if one rests on
        very few subjects. A save that fails leaves any earlier file as it was. Later versions of pysor will read it.

        Args:
            path: The file, whose name ends in .json.
            min_count: Smaller counts are hidden, with any that would give them away. Give 0 to keep every count.

        Examples:
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/fit.json")
            ...     pysor.load(f"{folder}/fit.json").tidy().equals(fit.tidy())
            True
        """
        least = whole_number("min_count", min_count, 0)
        saving.write_saved(saving.SavedFit.of(self._fitted, least), path)
        warn(*saving.what_a_file_gives_away(self._fitted, least))

    def report(
        self,
        path: Any = None,
        *,
        title: str | None = None,
        pi0: Any = None,
        level: float = 0.95,
        exponentiate: bool = False,
        terms: Any = None,
        labels: Any = None,
        describe: Any = None,
        by: str | None = None,
        median: Any = None,
        smd: bool = False,
        means: Any = None,
        sensitivity: Any = None,
        min_count: int = 5,
    ) -> str:
        """Return one HTML page: the verdict and the estimates, the design, the flow, Table 1, the checks, the methods.

        The page needs no other file and no network. It has no row of the data, and quotes no subject's value. Where a
        part does not apply or cannot be made, the page says why. The figures need the extra `plot`.

        Args:
            path: A file to write the page to, whose name ends in .html. By default nothing is written.
            title: The page's heading. By default it names the method and the model.
            pi0: The probability of being sampled at Z = 0, for Table 1 and the `check` of a SOR fit.
            level: The confidence level of the estimates' intervals. The figure of the checks keeps 95%, and says so.
            exponentiate: Whether to give estimates and intervals as ratios, such as rate or odds ratios.
            terms: The coefficients or terms to draw. By default they are the first twelve, without the intercept.
            labels: The text to show for names, in tables and figures, as in `Summary.to_docx`.
            describe: The columns for Table 1, as in `describe`. By default they are those of y_formula.
            by: The column whose groups Table 1 describes.
            median, smd: Table 1's medians and standardised differences, as in `describe`.
            means: What this fit's `marginal_means` returned, to show on the page.
            sensitivity: A mapping with any of `multiples`, `where` and `z_level`, as in `sensitivity`.
            min_count: Counts, bars, points and coefficients of fewer subjects than this are hidden, with any count
                that would give them away. What is about just one subject is hidden whatever you give.

        Returns:
            The text of the page. A notebook shows it as a page.

        Examples:
            >>> "<h2>Checks</h2>" in fit.report(exponentiate=True)
            True
        """
        options = ReportOptions(
            title, pi0, level, exponentiate, terms, labels, describe, by, means, sensitivity, min_count, median, smd
        )
        page = report(self._fitted, type(self), options)  # type: ignore[arg-type]
        if path is not None:
            write_file(path, (".html", ".htm"), lambda file: file.write_text(page, encoding="ascii"))
        return page
