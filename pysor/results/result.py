"""The object that `sor` returns."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pysor.errors import SORError, warn
from pysor.formula.context import caller_variables
from pysor.results import fitting, inference, prediction
from pysor.results.checks import Check
from pysor.results.fitting import Fitted
from pysor.results.printing import latex
from pysor.results.sensitivity import Sensitivity
from pysor.results.summary import Summary


class SORResult:
    """A fitted model, by SOR or by the naive or weighted GEE that `naive()` and `ipw()` give."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @property
    def coefs(self) -> pd.Series:
        """The estimates, under R's names."""
        return pd.Series(self._fitted.estimate.beta, self.coefnames, name="coefs", copy=True)

    @property
    def se_coefs(self) -> pd.Series:
        """Their standard errors: NaN if the fit did not converge."""
        return pd.Series(self._fitted.errors, self.coefnames, name="se_coefs")

    @property
    def coefnames(self) -> list[str]:
        return self._fitted.names

    @property
    def family(self) -> str:
        """The family as R prints it: "binomial", "Poisson", "normal", ..."""
        return self._fitted.prepared.model.family.label

    @property
    def link(self) -> str:
        return self._fitted.prepared.model.link.name

    @property
    def call(self) -> str:
        return self._fitted.prepared.call.text

    @property
    def method(self) -> str:
        """One of "SOR", "naive" and "IPW"."""
        return self._fitted.method

    @property
    def alpha(self) -> float | np.ndarray:
        """The working correlation's parameter: 0 if it has none, and an array if it has several."""
        alpha = self._fitted.estimate.alpha
        return alpha.copy() if len(alpha) > 1 else float(alpha.sum())

    @property
    def dispersion(self) -> float | pd.Series:
        """Sigma squared for the normal family, and 1 for Poisson and binomial. By row, with a dispersion_formula."""
        prepared, result = self._fitted.prepared, self._fitted.estimate
        phi = result.phi if result.family.has_dispersion else float(result.family is prepared.model.family)
        if prepared.sample.g is None:
            return float(phi)
        return prediction.by_row({"dispersion": phi}, prepared.rows, prepared.index)["dispersion"]

    @property
    def gamma(self) -> pd.Series:
        """The auxiliary model's coefficients: NaN where aliased, and empty for naive and IPW fits."""
        gamma = self._fitted.estimate.gamma
        names = fitting.auxiliary_names(self._fitted.prepared, len(gamma)) if len(gamma) else []
        return pd.Series(gamma, names, name="gamma", copy=True)

    @property
    def nobs(self) -> int:
        return len(self._fitted.sample.y)

    @property
    def n_clusters(self) -> int:
        return len(self._fitted.sample.clusters)

    @property
    def converged(self) -> bool:
        return self._fitted.estimate.converged

    @property
    def n_iter(self) -> int:
        return self._fitted.estimate.iterations

    @property
    def notes(self) -> list[str]:
        """The warnings that the fit gave."""
        return [str(note) for note in self._fitted.notes]

    def summary(self, *, level: float = 0.95, exponentiate: bool = False) -> Summary:
        """The table of coefficients, with all that a reader should know of the fit."""
        return Summary(self._fitted, level, exponentiate)

    def vcov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return pd.DataFrame(self._fitted.root.T @ self._fitted.root, self.coefnames, self.coefnames)

    def confint(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """Wald intervals."""
        return self.tidy(level=level, exponentiate=exponentiate)[["conf_low", "conf_high"]]

    def tidy(self, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """One row per coefficient. `exponentiate` turns estimates and intervals into rate or odds ratios."""
        return inference.coefficient_table(self._fitted, level, exponentiate)

    def auxiliary_table(self, *, level: float = 0.95) -> pd.DataFrame:
        """The same table for the auxiliary model."""
        return inference.auxiliary_table(self._fitted, level)

    def dispersion_table(self, *, level: float = 0.95) -> pd.DataFrame:
        """The same table for the log of the dispersion."""
        return inference.dispersion_table(self._fitted, level)

    def contrast(self, contrasts: Any, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Linear combinations: text such as "time + x1:time", weights by name or in order, or a list of these."""
        return inference.contrast_table(self._fitted, contrasts, level, exponentiate)

    def wald_test(self, terms: Any = None) -> pd.Series | pd.DataFrame:
        """The joint test that the given terms, coefficients or contrasts are 0; or else a test of each term."""
        return inference.term_tests(self._fitted) if terms is None else inference.joint_test(self._fitted, terms)

    def predict(self, newdata: Any = None, *, level: float = 0.95, scale: str = "response") -> pd.DataFrame:
        """Population means with intervals, for new rows or the fitted ones. `scale` may be "link"."""
        return prediction.predict(self._fitted, newdata, level, scale)

    def fitted(self) -> pd.DataFrame:
        """Each row's means in the population and the sample, and its residual. NaN for rows that were left out."""
        return prediction.fitted_values(self._fitted)

    def influence(self) -> pd.DataFrame:
        """For each subject, about how much it adds to each estimate, and Cook's distance."""
        fitted = self._fitted
        fitted.require_convergence("each subject's influence")
        if fitted.prepared.covariance.kind == "bootstrap":
            fitted = fitting.run(fitting.with_covariance(fitted.prepared, "robust"), fitted.method, fitted.sample)
        assert fitted.estimate.influence is not None
        return inference.subject_influence(fitted, fitted.estimate.influence.beta)

    def naive(self) -> "SORResult":
        """The same model by plain GEE, which ignores the sampling."""
        return self._related(fitting.fit_naive(self._fitted.prepared))

    def ipw(self, pi0: Any = None) -> "SORResult":
        """The same model by GEE with weights 1 / (pi0 * ratio^Z).

        `pi0` is the probability of being sampled at Z = 0: a number, a column's name or one value per row.
        """
        prepared = self._fitted.prepared
        return self._related(fitting.fit_ipw(prepared, fitting.sampling_probability(prepared, pi0)))

    def _related(self, fitted: Fitted) -> "SORResult":
        warn(*(note for note in fitted.notes if note not in fitted.prepared.notes))
        return SORResult(fitted)

    def sensitivity(
        self, multiples: Any = None, *, where: Any = None, level: float = 0.95, exponentiate: bool = False
    ) -> Sensitivity:
        """Refit with the sampling ratio times each of `multiples`, everywhere or only `where`, as in "female == 1"."""
        stratum = fitting.stratum_rows(self._fitted.prepared, where, caller_variables())
        return Sensitivity(self._fitted, multiples, stratum, level, exponentiate)

    def check(self, pi0: Any = None) -> Check:
        """Test the model against IPW (with this `pi0`), and examine its spread, its h and its calibration."""
        return Check(self._fitted, fitting.sampling_probability(self._fitted.prepared, pi0))

    def latex_labels(self) -> dict[str, str]:
        """The model's names escaped for LaTeX, to pass as `labels=` to maketables, which escapes none."""
        names = [self._fitted.prepared.y.name, *(part for name in self.coefnames for part in name.split(":"))]
        return {name: latex(name) for name in names}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # plain pickle cannot hold a lambda given as hfunc

        return _unpickle, (type(self), cloudpickle.dumps(self._fitted))

    # maketables reads these, but only from an object that has no params, bse and pvalues.
    __maketables_default_stat_keys__: ClassVar[list[str]] = ["N", "n_clusters", "method"]
    __maketables_stat_labels__: ClassVar[dict[str, str]] = {"n_clusters": "Subjects", "method": "Estimator"}

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        if not self.converged:
            raise SORError("This fit did not converge, and has no place in a table.")
        return self.tidy().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._fitted.prepared.y.name

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        prepared = self._fitted.prepared
        return {
            "vcov_type": prepared.covariance.kind,
            "clustervar": prepared.call.id if isinstance(prepared.call.id, str) else None,
        }

    def __maketables_stat__(self, key: str) -> Any:
        kind = self._fitted.prepared.covariance.kind.replace("_", "-")
        return {"N": self.nobs, "n_clusters": self.n_clusters, "method": self.method, "se_type": kind}.get(key)


def _unpickle(kind: type[SORResult], payload: bytes) -> SORResult:
    import pickle

    return kind(pickle.loads(payload))
