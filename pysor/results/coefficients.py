"""What can be asked of any set of fitted coefficients, from their record alone."""

from typing import Any

import numpy as np
import pandas as pd

from pysor.errors import ModelWarning, warn
from pysor.results.description import Description
from pysor.results.maketables import Ratios, TableColumn, true_text
from pysor.results.render.latex import latex
from pysor.results.summary import Summary
from pysor.results.wald import TooFewClustersError


class Coefficients(TableColumn):
    """The tables and tests that a fit has, also when it was loaded or pooled."""

    _description: Description

    @property
    def coefs(self) -> pd.Series:
        """The estimates, under R's names."""
        return pd.Series(self._record.estimates.values.mean(axis=0), self._record.index.copy(), name="coefs")

    @property
    def se_coefs(self) -> pd.Series:
        """The standard errors of the estimates. They are NaN if the fit did not converge."""
        errors = np.sqrt(np.diag(self._record.estimates.covariance()))
        return pd.Series(errors, self._record.index.copy(), name="se_coefs")

    @property
    def coefnames(self) -> list[str]:
        """The names of the coefficients, as R gives them. No two are the same."""
        return list(self._record.names)

    @property
    def family(self) -> str:
        """The family as R prints it: "binomial", "Poisson", "normal", ..."""
        return self._record.choices["family"]

    @property
    def link(self) -> str:
        """The name of the link function, such as "log"."""
        return self._record.choices["link"]

    @property
    def method(self) -> str:
        """The estimator: "SOR", "smoothed", "calibrated", "IPW" or "naive"."""
        return self._record.choices["method"]

    @property
    def nobs(self) -> int:
        """The number of rows in the fit."""
        return self._record.rows

    @property
    def n_clusters(self) -> int:
        """The number of subjects in the fit."""
        return self._record.subjects

    @property
    def converged(self) -> bool:
        """Whether the fit converged. If it did not, the estimates are not to be used, and the summary says so."""
        return self._record.converged

    @property
    def notes(self) -> list[str]:
        """The warnings that the fit gave."""
        return list(self._record.notes)

    def summary(self, *, level: float = 0.95, exponentiate: bool = False) -> Summary:
        """Return the table of coefficients, with all that a reader should know of the fit.

        Args:
            level: The confidence level of the intervals.
            exponentiate: Whether to give estimates and intervals as ratios, such as rate or odds ratios.
                For a response such as log(y), they are ratios of geometric means.

        Returns:
            A `Summary`, which prints as text and has `to_html()`, `to_latex()` and `to_docx()`.

        Examples:
            >>> print(fit.summary(exponentiate=True))
            Sequential offsetted regression
            Model: symptoms ~ girl * time  (Poisson, log link)
            ...
        """
        return Summary(self._record, self._description, level, exponentiate)

    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates, of the kind that `cov_type` chose.

        For m pooled fits it is the mean of their own, plus 1 + 1 / m times the covariance between them (Rubin, 1987).

        Returns:
            A square table with the coefficients' names on both sides. It is NaN if the fit did not converge.

        Examples:
            >>> print(f"{fit.vcov().loc['girl', 'girl'] ** 0.5:.4f}")
            0.0723
        """
        return pd.DataFrame(self._record.estimates.covariance(), self.coefnames, self.coefnames)

    def confint(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return Wald intervals: each estimate, plus and minus a normal quantile times its standard error.

        Args:
            level: The confidence level of the intervals.
            exponentiate: Whether to give the intervals of ratios, such as rate or odds ratios.

        Returns:
            A row for each coefficient, with the columns `conf_low` and `conf_high`.

        Examples:
            >>> fit.confint().loc["girl"].round(2).tolist()
            [-0.56, -0.28]
        """
        return self.tidy(level=level, exponentiate=exponentiate)[["conf_low", "conf_high"]]

    def tidy(self, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Return the table of coefficients, with a Wald test of each.

        The statistic is z = estimate / std_error, and its two-sided p-value comes from the normal distribution.
        For a pooled fit it comes from t, on Barnard and Rubin's (1999) degrees of freedom.
        With `t_reference=True` it comes from t too, here and in every other table. Each coefficient and contrast
        then has its own degrees of freedom, from the leverages (Bell and McCaffrey, 2002).

        Args:
            level: The confidence level of the intervals.
            exponentiate: Whether to give estimates and intervals as ratios, such as rate or odds ratios.
                The standard error and the statistic stay on the log scale.

        Returns:
            A row for each coefficient, with the columns `estimate`, `std_error`, `statistic`, `p_value`, `conf_low`
            and `conf_high`. Under t it also has `df`, and a pooled fit has `fmi`, the fraction of missing information.

        Examples:
            >>> fit.tidy().loc["girl:time", ["estimate", "p_value"]].round(4).tolist()
            [0.0629, 0.0016]
        """
        return self._record.table(level, exponentiate)

    def contrast(self, contrasts: Any, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Estimate linear combinations of the coefficients, and test each against 0.

        For weights c, estimates b and their covariance V, the statistic is z = c'b / sqrt(c'Vc). Its two-sided p-value
        comes from the normal distribution (Wald, 1943).

        Args:
            contrasts: Text such as "time + girl:time" or "time = 0.1"; a mapping from names to weights; or one weight
                for each coefficient. For several contrasts, give a list of these, or a matrix with one in each row.
            level: The confidence level of the intervals.
            exponentiate: Whether to give estimates and intervals as ratios, such as rate or odds ratios.

        Returns:
            A row for each contrast, with the columns of `tidy`.

        Examples:
            >>> fit.contrast(["time + girl:time", {"time": 2}])["estimate"].round(3).tolist()
            [-0.033, -0.192]
        """
        return self._record.table(level, exponentiate, contrasts)

    def wald_test(self, terms: Any = None) -> pd.Series | pd.DataFrame:
        """Test that several terms, coefficients or contrasts are all 0.

        For the hypothesis Lb = 0, with estimates b and their covariance V, the statistic is (Lb)' (LVL')^-1 (Lb). It is
        compared with the chi-squared distribution whose degrees of freedom are the rank of L (Wald, 1943).

        With `t_reference=True` the p-value is that of Hotelling's form (Pustejovsky and Tipton, 2018). For q hypotheses
        on eta degrees of freedom, `df_denominator` is eta - q + 1, and the statistic times `df_denominator` / (eta q)
        is compared with F. It is an error if no degrees of freedom are left. The table of all terms warns instead.
        In a model of more than 20 coefficients eta is approximate, and usually too small.

        For pooled fits it is the test D1 of Li, Raghunathan and Rubin (1991), Journal of the American Statistical
        Association 86, 1065-1073, as in R's mice. The statistic is then F, and its `df_denominator` is that of Reiter
        (2007), Biometrika 94, 502-508. His formula needs q (m - 1) > 4 for m imputations. Otherwise it is that of
        Li, Raghunathan and Rubin, which for one hypothesis agrees with `tidy`.

        Args:
            terms: Anything that `contrast` takes. The name of a term stands for all of its coefficients.
                By default, each term of the model is tested by itself.

        Returns:
            A Series with `statistic`, `df` and `p_value`. By default, a table of these with a row for each term.

        Examples:
            >>> test = fit.wald_test(["girl", "girl:time"])
            >>> print(test["df"], test["p_value"] < 0.001)
            2 True
        """
        if terms is not None:
            return pd.Series(self._record.joint_test(terms), dtype=object)
        tests = {}
        for term, columns in self._record.terms.items():
            try:
                tests[term] = self._record.joint_test(term)
            except TooFewClustersError as error:
                warn(ModelWarning(f"{term} has no test. {error}"))
                tests[term] = {"statistic": np.nan, "df": len(columns), "p_value": np.nan, "df_denominator": np.nan}
        return pd.DataFrame(
            tests.values(), pd.Index(tests, name="term"), None if tests else ["statistic", "df", "p_value"]
        )

    def as_ratios(self) -> Any:
        """Return the fit as odds, rate or risk ratios, to give to maketables' `ETable` in place of the fit.

        The estimates and the intervals are exponentiated, and the table names the ratio. The standard error is that of
        the ratio, by the delta method: the ratio times the standard error of its logarithm. The p-values do not change.

        Returns:
            An object that maketables reads. For the numbers themselves, use `tidy(exponentiate=True)`.

        Examples:
            >>> fit.as_ratios()
            <the rate ratios of the SOR fit, for maketables.ETable>
        """
        return Ratios(self._record)

    def latex_labels(self) -> dict[str, str]:
        """Return the model's names escaped for LaTeX, to pass as `labels=` to maketables, which escapes none.

        Returns:
            A mapping from the name of the response, and from each part of a coefficient's name, to its LaTeX.

        Examples:
            >>> later = pysor.sor("symptoms ~ I(time > 0)", "referred ~ 1", id="id", family="poisson", data=data)
            >>> print(later.latex_labels()["I(time > 0)TRUE"])
            I(time \\textgreater{} 0)TRUE
        """
        return {name: latex(text) for name, text in true_text(self._record).items()}
