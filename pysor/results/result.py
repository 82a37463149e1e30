"""The object that `sor` returns."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysor.data.arguments import flag
from pysor.data.formulas import auxiliary_names
from pysor.diagnostics.diagnosis import diagnose
from pysor.diagnostics.sensitivity import varying_dropout, varying_ratio
from pysor.errors import warn
from pysor.fitting import refits
from pysor.fitting.fitted import Fitted, fit_by
from pysor.fitting.small_samples import with_warning_if_small
from pysor.fitting.standardisation import population_weights
from pysor.formula.scope import caller_variables
from pysor.results import inference, prediction
from pysor.results.accounting import account_of
from pysor.results.checks import Check
from pysor.results.description import Description
from pysor.results.findings import Wording
from pysor.results.manuscript import Manuscript
from pysor.results.marginal_means import MarginalMeans, marginal_means
from pysor.results.record import Record
from pysor.results.sensitivity import Sensitivity, with_levels_named


class SORResult(Manuscript):  # `tidy` and the other tables come from `Coefficients`, through `Manuscript`
    """A fitted model, as `sor` returns it. `smoothed`, `calibrated`, `ipw` and `naive` fit it by another method.

    It prints as its summary. It keeps its own copy of the data and of your functions, so later changes to them do not
    reach it. A pickled result holds that whole copy: to share a result without the data, send its `summary()`.

    Examples:
        >>> fit.coefs.round(3).to_dict()
        {'(Intercept)': 0.315, 'girl': -0.419, 'time': -0.096, 'girl:time': 0.063}
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._record = fitted, Record.of(fitted)

    @cached_property
    def _description(self) -> Description:  # type: ignore[override]
        return Description.of(account_of(self._fitted, shows_waves=False), self.call, self.converged)

    @property
    def call(self) -> str:
        """The call that made the fit, as text."""
        return self._fitted.call_text

    @property
    def alpha(self) -> float | np.ndarray:
        """The working correlation's parameter: 0 if it has none, and an array if it has several.

        An array is ordered by lag, by the numbers in `corr_mat`, or along the rows of the upper triangle.
        """
        alpha = self._fitted.solution.step.alpha
        return alpha.copy() if len(alpha) > 1 else float(alpha.sum())

    @property
    def dispersion(self) -> float | pd.Series:
        """Sigma squared for the normal family, and 1 for Poisson and binomial. By row, with a dispersion_formula."""
        fitted, result = self._fitted, self._fitted.solution
        phi = result.point.nuisance if result.family.has_dispersion else float(result.family is fitted.model.family)
        if fitted.sample.g is None:
            return float(phi)
        return prediction.by_row({"dispersion": phi}, fitted.data.rows, fitted.data.index)["dispersion"]

    @property
    def gamma(self) -> pd.Series:
        """The auxiliary model's coefficients: NaN where aliased, and empty for a fit that has no such model."""
        gamma = self._fitted.solution.gamma
        names = auxiliary_names(self._fitted.data.matrices, self._fitted.study.levels, len(gamma)) if len(gamma) else []
        return pd.Series(gamma, names, name="gamma", copy=True)

    @property
    def n_iter(self) -> int:
        """The number of iterations, with those spent on a correlation that was given up."""
        return self._fitted.solution.iterations

    def auxiliary_table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the table of coefficients of the auxiliary model, which gives the population's odds of Z = 1.

        With more than two levels of Z, it gives the odds of each level against the first.

        Args:
            level: The confidence level of the intervals.

        Returns:
            The columns of `tidy`. A coefficient that is aliased, or that stands for infinity, has no standard error.

        Examples:
            >>> print(f"{fit.auxiliary_table().loc['h(y)', 'estimate']:.3f}")
            0.888
        """
        return inference.auxiliary_table(self._fitted, level)

    def dispersion_table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the table of coefficients of the log dispersion. It is an error if none was estimated.

        Args:
            level: The confidence level of the intervals.

        Returns:
            The columns of `tidy`, with a row for each coefficient of `dispersion_formula`, or one for the intercept.

        Examples:
            >>> normal = pysor.sor("symptoms ~ time", "referred ~ 1", id="id", family="normal", data=data)
            >>> list(normal.dispersion_table().index)
            ['(Intercept)']
        """
        return inference.dispersion_table(self._fitted, level)

    def dropout_table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the table of coefficients of the model of leaving. It is an error if the fit has no `dropout`.

        The model gives the log odds of being seen again after a visit. So a negative coefficient means more leaving.

        Args:
            level: The confidence level of the intervals.

        Returns:
            The columns of `tidy`. A coefficient that is aliased, or that stands for infinity, has no standard error.

        Examples:
            >>> weighted = pysor.sor("symptoms ~ girl * time", "referred ~ 1", id="id", waves="time", family="poisson",
            ...                      pi1_pi0_ratio="ratio", method="ipw", dropout="~ symptoms + time", data=data)
            >>> list(weighted.dropout_table().index)
            ['(Intercept)', 'symptoms', 'time']
        """
        return inference.dropout_table(self._fitted, level)

    def missed_table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the table of coefficients of the model of missed visits. It is an error if the fit has no `missed`.

        The model gives the log odds of coming at a wave, among those who come back then or later.

        Args:
            level: The confidence level of the intervals.

        Returns:
            The columns of `tidy`. A coefficient that is aliased, or that stands for infinity, has no standard error.

        Examples:
            >>> gappy = data[(data.time <= 3) & (~data.time.isin([1, 2]) | ((data.id + data.time) % 4 > 0))]
            >>> weighted = pysor.sor("symptoms ~ girl * time", "referred ~ 1", id="id", waves="time", family="poisson",
            ...                      pi1_pi0_ratio="ratio", method="ipw", missed="~ symptoms", last_wave=3, data=gappy)
            >>> list(weighted.missed_table().index)
            ['(Intercept): 1 more wave(s) due', '(Intercept): 2 more wave(s) due', 'symptoms']
        """
        return inference.missed_table(self._fitted, level)

    def nonresponse_table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the table of coefficients of the model of nonresponse. It is an error if all the chosen responded.

        The model gives the log odds that someone who was chosen has complete data.

        Args:
            level: The confidence level of the intervals.

        Returns:
            The columns of `tidy`. The intercept of a cell in which all responded is infinite, and has no error.

        Examples:
            >>> replies = data.assign(symptoms=data.symptoms.where(data.id % 5 > 0))
            >>> weighted = pysor.sor("symptoms ~ time", "referred ~ 1", id="id", family="poisson", method="ipw",
            ...                      pi1_pi0_ratio=8, sampled=True, nonresponse="~ girl", data=replies)
            >>> list(weighted.nonresponse_table().index)
            ['(Intercept): referred = 0', '(Intercept): referred = 1', 'girl']
        """
        return inference.nonresponse_table(self._fitted, level)

    def row_weights(self) -> pd.Series:
        """Return each fitted row's whole weight for the population.

        It is 1 / pi, or the raked weight of a calibrated fit, times your own `weights` and those for nonresponse,
        dropout and missed visits.
        SOR and smoothed weights also give 1 / pi here, and a naive fit leaves that factor out. Where the design gives
        only ratios and no pi0, the weights are right only up to a factor in each stratum.

        Returns:
            A value for each row of the data, with its index. A row that is not in the fit is NaN.

        Examples:
            >>> fit.ipw(pi0=0.05).row_weights().max().round(1).item()
            20.0
        """
        fitted, weights = self._fitted, population_weights(self._fitted, self._fitted.sample)
        values = weights.scale * (1.0 if weights.values is None else weights.values)
        return prediction.by_row({"weight": values}, fitted.data.rows, fitted.data.index)["weight"]

    def predict(self, newdata: Any = None, *, level: float = 0.95, scale: str = "response") -> pd.DataFrame:
        """Predict the population's mean, with a confidence interval.

        Knots, centres and levels are those of the fit. A function of yours whose value for a row depends on other rows,
        such as a lag, cannot be applied to new data: make it a column first.

        Args:
            newdata: A frame, or a mapping of columns in which a single value holds for all rows. By default, the data
                of the fit.
            level: The confidence level of the intervals.
            scale: "response" for the mean, or "link" for the linear predictor.

        Returns:
            The columns `estimate`, `std_error`, `conf_low` and `conf_high`, with the data's index. A row with a missing
            value is NaN, and a level that the fit did not see is an error. With `cbind`, the mean is a probability.
            With `t_reference`, the column `df` has each row's degrees of freedom.

        Examples:
            >>> fit.predict({"girl": [0, 1], "time": 2})["estimate"].round(3).tolist()
            [1.132, 0.844]
        """
        return prediction.predict(self._fitted, newdata, level, scale)

    def marginal_means(
        self, at: Any = None, *, by: Any = None, over: str = "visits", pi0: Any = None, level: float = 0.95
    ) -> MarginalMeans:
        """Return the population's mean response, with some covariates set to the same values for everyone.

        The other covariates stay as they are. The rows' predicted means are averaged with the weights 1 / pi, because
        the sample's covariates are not the population's. A calibrated fit uses its raked weights, and a naive fit none.
        The intervals allow for the coefficients, for the sample of covariates, and for any estimation of the weights.
        That is, the mean theta solves sum w (m(X) - theta) = 0, which joins the fit's sandwich. See Graubard and Korn
        (1999), Biometrics 55, 652-659.

        Args:
            at: A mapping from columns of the data to one or more values each. Every combination gets a mean.
                By default nothing is set, which gives the population's overall mean. A column that is named alone,
                or mapped to None, takes its levels, or round values over the middle 95% of its range for a curve.
                In a rate model, set the offset's time, as in {"years": 1000}, to get events over person-time.
            by: The name of a column, or a list of names. Each of its groups gets means over its own rows.
            over: "visits" to count every row, and with `cbind` every trial. "subjects" to count each subject once, at
                their first row in the fit, so that the means stand for the population at entry even if some left.
            pi0: The probability of being sampled at Z = 0, as in `ipw`. Ratios alone do not say how large each stratum
                is in the population. Without pi0, you are warned if that matters and the ratios differ. Strata that
                share one ratio cannot be seen.
            level: The confidence level of the intervals.

        Returns:
            A `MarginalMeans`, which prints as a table and has `tidy()`, `differences()`, `ratios()` and `plot()`.

        Examples:
            >>> fit.marginal_means({"time": [0, 4], "girl": [0, 1]}).tidy()["estimate"].round(2).tolist()
            [1.37, 0.9, 0.93, 0.79]
        """
        return marginal_means(self._fitted, at, by, over, pi0, level)

    def fitted(self) -> pd.DataFrame:
        """Return each row's fitted mean in the population and in the sample, and its residual.

        Returns:
            The columns `population_mean`, `sampled_mean`, `sampled_variance` and `pearson_residual`, with the data's
            index. The residual is (y - sampled_mean) / sqrt(sampled_variance). A row that was left out is NaN.

        Examples:
            >>> fit.fitted().iloc[0].round(2).tolist()
            [1.37, 1.82, 1.85, 0.87]
        """
        return prediction.fitted_values(self._fitted)

    def influence(self) -> pd.DataFrame:
        """Return about how much each subject adds to each estimate.

        For a subject that adds d to the p estimates, whose covariance is V, Cook's distance is d' V^-1 d / p.

        Returns:
            A row for each subject, with a column for each coefficient and the column `cooks_distance`.
            With `cluster`, there is a row for each cluster instead.

        Examples:
            >>> print(f"{fit.influence().loc[455, 'cooks_distance']:.4f}")
            0.0020
        """
        return inference.influence_table(self._fitted)

    def naive(self) -> "SORResult":
        """Fit the same model by plain GEE, which ignores the sampling.

        It solves sum D' V^-1 (Y - mu) = 0, with the population's mean mu, its derivative D and a working covariance V.
        See Liang and Zeger (1986), Biometrika 73, 13-22.

        Returns:
            A `SORResult` whose `method` is "naive".

        Examples:
            >>> print(f"{fit.naive().coefs['(Intercept)']:.3f}")
            0.549
        """
        return self._by("naive")

    def ipw(self, pi0: Any = None) -> "SORResult":
        """Fit the same model by GEE with inverse probability weights. Given a ratio, they are 1 / (pi0 * ratio^Z).

        It solves the equation of `naive`, with each row's variance in V multiplied by its chance pi of being sampled.
        See Section 3.5 of the paper that `sor` cites.

        Args:
            pi0: The probability of being sampled at Z = 0: a number, a column's name or one value per row.
                It is known already from probabilities, counts or a cohort. If it varies only with covariates of a
                true mean model, leaving it out causes no bias. It still changes how much each stratum counts, so give
                it whenever you know it.

        Returns:
            A `SORResult` whose `method` is "IPW".

        Examples:
            >>> print(f"{fit.ipw().coefs['(Intercept)']:.3f}")
            0.317
        """
        return self._by("ipw", pi0)

    def smoothed(self, pi0: Any = None) -> "SORResult":
        """Fit the same model with smoothed weights: SOR's auxiliary model, with no assumption on the distribution.

        Each residual is divided by the row's chance of being sampled, given its response and covariates.
        So it solves sum D' V^-1 (Y - mu) / rho(Y) = 0, with mu, D and V as in `naive`, and rho as in `sor`.
        For weights of this kind, see Pfeffermann and Sverchkov (1999), Sankhya B 61, 166-186.

        Args:
            pi0: The probability of being sampled at Z = 0, as in `ipw`.

        Returns:
            A `SORResult` whose `method` is "smoothed".

        Examples:
            >>> print(f"{fit.smoothed().coefs['(Intercept)']:.2f}")
            0.31
        """
        return self._by("smoothed", pi0)

    def calibrated(self) -> "SORResult":
        """Fit the same model with inverse probability weights that are raked to the cohort. It needs `cohort=`.

        The weights are exp(a' lambda) / pi, with lambda such that the sample's weighted total of a is the cohort's
        total. Here a holds a unit's cell, and its score for the coefficients once what the cohort lacks is predicted.
        See Breslow, Lumley, Ballantyne, Chambless and Kulich (2009), American Journal of Epidemiology 169, 1398-1405.

        Returns:
            A `SORResult` whose `method` is "calibrated".

        Examples:
            >>> everyone = data.assign(symptoms=data.symptoms.where((data.referred == 1) | (data.id % 2 == 0)))
            >>> result = pysor.sor("symptoms ~ girl + time", "referred ~ girl", id="id", family="poisson",
            ...                    data=everyone, cohort=everyone)
            >>> result.calibrated().method
            'calibrated'
        """
        return self._by("calibrated")

    def _by(self, method: str, pi0: Any = None) -> "SORResult":
        prepared = refits.with_pi0(self._fitted.prepared, pi0)
        fitted = with_warning_if_small(fit_by(method, refits.with_method(prepared, method)))
        warn(*(note for note in fitted.notes if note not in self._fitted.prepared.notes))
        return SORResult(fitted)

    def sensitivity(
        self,
        multiples: Any = None,
        *,
        where: Any = None,
        z_level: Any = None,
        dropout: bool = False,
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> Sensitivity:
        """Refit with other sampling ratios, and find where a coefficient gains or loses significance.

        For each multiple m, every equation is solved again with m * pi1 / pi0 as the ratio. The paper that `sor` cites
        does the same in its Tables 2 and 3.

        Args:
            multiples: The numbers by which to multiply the ratio. By default they run from 1/4 to 4.
            where: The stratum whose ratio is multiplied: an R condition such as "girl == 1", or true or false for each
                row. By default, all rows.
            z_level: The level of Z whose chance of being sampled is multiplied. It must be given if Z has more than
                two levels. By default it is the second.
            dropout: Whether to vary how leaving depends on the response that was not seen, in place of the sampling.
                Each multiple is then an odds ratio of leaving for a standard deviation of the next response within its
                wave, or for yes against no. This is the selection model of Rotnitzky, Robins and Scharfstein (1998),
                Journal of the American Statistical Association 93, 1321-1339. The fit must have `dropout`.
            level: The confidence level of the intervals. A coefficient is significant if its interval leaves out 0.
            exponentiate: Whether to give estimates and intervals as ratios, such as rate or odds ratios.

        Returns:
            A `Sensitivity`, which prints as a table and has `tidy()`, `plot()` and `tipping_points`.

        Examples:
            >>> print(fit.sensitivity([0.5, 2]))
            Estimate at multiples of the sampling ratio
            <BLANKLINE>
                           x0.5      x1      x2
            (Intercept)   0.399   0.315   0.249
            ...
        """
        stratum = refits.stratum_rows(self._fitted.data, self._fitted.sample, where, caller_variables())
        if flag("dropout", dropout):
            varied = varying_dropout(self._fitted, stratum, z_level)
        else:
            varied = with_levels_named(varying_ratio(self._fitted, stratum, z_level), self._fitted, z_level)
        return Sensitivity(self._fitted, varied, multiples, level, exponentiate)

    def check(self, pi0: Any = None, *, exponentiate: bool = False) -> "Check[SORResult]":
        """Test each assumption that the fit makes, and choose the fit to report.

        If two estimators disagree, suspect the assumption that only one of them makes. SOR against smoothed weights
        tests the distribution, smoothed weights against IPW tests the auxiliary model, and a working correlation
        against independence tests that correlation. Score tests of the terms that the formulas leave out, and of the
        spread and shape of the response, find smaller failures and say what to change. If some visits are absent, it
        also tests whether leaving, or missing a visit, depends on the last, previous or first response. It adds weights
        for that only if the call gives `waves`, and otherwise warns with the arguments to write.

        Two fits are compared by their difference, whose variance is the sum of squares of the difference between each
        subject's influences on them (Hausman, 1978, Econometrica 46, 1251-1271). A score test refers U' V^-1 U to the
        chi-squared distribution, where U is the score of the missing term and V its sandwich variance (Boos, 1992, The
        American Statistician 46, 327-333). An assumption's tests are combined by the rule of Simes (1986).

        Args:
            pi0: The probability of being sampled at Z = 0, as in `ipw`.
            exponentiate: Whether the findings and what is printed give estimates as ratios, such as odds ratios.

        Returns:
            A `Check`. It prints its verdict and findings, and has `recommended` and `plot()`.

        Examples:
            >>> print(fit.check().findings[-1])
            Report SOR with the exchangeable correlation: ...
        """
        as_ratios = flag("exponentiate", exponentiate) and bool(self._record.ratio_name())
        diagnosis = diagnose(self._fitted, refits.with_pi0(self._fitted.prepared, pi0))
        warn(*diagnosis.recommendation.warnings)
        return Check(diagnosis, SORResult, Wording(self.link, as_ratios))

    @cached_property
    def _text(self) -> str:
        return str(self.summary())

    @cached_property
    def _html(self) -> str:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        return self._html

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._fitted,)
