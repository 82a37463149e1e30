"""The third step of a script: the regression. It leaves `fit`, with the package's own answer in `unadjusted`."""

import numpy as np

from pysor._for_r import Matrix, names_in, parse
from r_compat.numbers.reading import response_value
from r_compat.source import rsource
from r_compat.source.gee.arguments import is_correlated
from r_compat.source.gee.draft import Draft

_FOR_GEEPACK = {"binomial": "binomial", "poisson": "poisson", "normal": "gaussian", "gamma": "Gamma"}
_FOR_SURVEY = _FOR_GEEPACK | {
    "binomial": "quasibinomial",
    "poisson": "quasipoisson",
    "negative_binomial": "quasipoisson",  # where pysor found no overdispersion
    "inverse_gaussian": "inverse.gaussian",
}
_VARIANCES = {"gamma": "mu^2", "inverse_gaussian": "mu^3"}
_AS_SHARES = """
# With a response of two columns geeglm ignores the weights. So it is given shares, and the trials join the weights.
outcomes <- model.response(model.frame(model, rows))
rows$sor_trials <- rowSums(outcomes)
rows$sor_share <- outcomes[, 1] / rows$sor_trials
model[[2]] <- quote(sor_share)
"""
_WITHOUT_OUTSIDE_NAMES = """
# svyglm takes no name but a column's. So a constant goes in as its value, and a kind of contrast as text.
value_of <- function(name) if (is.atomic(get0(name, ifnotfound = c))) get(name) else sub("^(contr.)?", "contr.", name)
outside_names <- setdiff(all.vars(model), names(rows))
model <- as.formula(do.call(substitute, list(model, sapply(outside_names, value_of, simplify = FALSE))))
"""


def model_formula(draft: Draft) -> str:
    """The mean model in R's words."""
    matrix = draft.data.x
    assert matrix.formula.response is not None
    if isinstance(response_value(draft.data, matrix), Matrix):
        response = draft.variable(matrix.formula.response, matrix)
    else:
        response = draft.left_side(matrix, draft.fitted.sample.y, "sor_given_y")
    # A dot would also stand for the columns that the script adds.
    has_dot = any(node.kind == "name" and node.value == "." for node in parse(matrix.formula.source).walk())
    return f"{response} ~ {draft.right_side(matrix) if has_dot else draft.terms_as_written(matrix)}"


def _family(draft: Draft, names: dict[str, str]) -> str:
    model = draft.fitted.model
    family = model.family.name
    link = rsource.string("1/mu^2" if model.link.name == "inverse_squared" else model.link.name)
    if family == "negative_binomial":
        draft.trust("the dispersion", "The dispersion of the negative binomial's working variance.")
        if dispersion := float(draft.result.dispersion):
            return f"MASS::negative.binomial(1 / {rsource.number(dispersion)}, link = {link})"
    if family in _VARIANCES and draft.fitted.sample.y.min() <= 0:
        return f"quasi(link = {link}, variance = {rsource.string(_VARIANCES[family])})"
    return f"{names[family]}(link = {link})"


def _write_model(draft: Draft, formula: str, family: str) -> str:
    """Returns the argument that gives a start, if the link needs one."""
    draft.step("The regression.")
    draft.add("rows <- droplevels(rows[rows$sor_fitted, ])")
    draft.lines += [f"model <- {formula}", f"family <- {family}"]
    model = draft.fitted.model
    if model.link.name == model.family.links[0] and model.family.name not in _VARIANCES:
        return ""
    draft.add(
        """
        # R's usual start can lie outside the range of this link.
        response <- as.matrix(model.response(model.frame(model, rows)))
        rows$sor_start <- if (ncol(response) == 2) sum(response[, 1]) / sum(response) else mean(response)
        """
    )
    return ", mustart = sor_start"


def write_survey_fit(draft: Draft, formula: str) -> str:
    """Returns the call that fits the model, in short."""
    family = _family(draft, _FOR_SURVEY)
    start = _write_model(draft, formula, family)
    if draft.fitted.call.dispersion_formula is not None:
        draft.trust("the dispersions", "Each row's dispersion, from dispersion_formula.")
        dispersions = draft.hand("dispersion", np.asarray(draft.result.dispersion))
        draft.add(f"rows$sor_weight <- rows$sor_weight / {dispersions}")
    if not names_in(parse(draft.data.x.formula.source)) <= {*draft.call.columns, *draft.call.made, "."}:
        draft.add(_WITHOUT_OUTSIDE_NAMES)
    draft.add(
        f"""
        design <- survey::svydesign(~sor_cluster, weights = ~sor_weight, data = rows)
        fit <- survey::svyglm(model, design, family = family, epsilon = 1e-13, maxit = 200{start})
        # glm stops when the deviance is steady, which can be before the estimates are. So it is started again.
        for (again in 1:50) {{
          before <- coef(fit)
          fit <- eval(bquote(survey::svyglm(model, design, family = family, start = .(before))))
          converged <- all(abs(coef(fit) - before) < 1e-8 * sqrt(diag(vcov(fit))))
          if (converged) break
        }}
        unadjusted <- list(coef = coef(fit), vcov = vcov(fit), converged = converged)
        """
    )
    return f"survey::svyglm({formula}, design, family = {family})"


def write_geepack_fit(draft: Draft, formula: str) -> str:
    """Returns the call that fits the model, in short."""
    fitted = draft.fitted
    family = _family(draft, _FOR_GEEPACK)
    start = _write_model(draft, formula, family)
    weights = "sor_weight"
    if isinstance(response_value(draft.data, draft.data.x), Matrix):
        draft.add(_AS_SHARES)
        weights += " * sor_trials"
    order = "rows$sor_id"
    positions = fitted.sample.subjects.positions
    if is_correlated(fitted) and positions is not None:
        draft.handed.append("Each row's place in time, which pysor counted from waves or from the order of the rows.")
        draft.add(f"rows$sor_place <- {draft.hand_on_fitted_rows('place', positions + 1)}")
        order += ", rows$sor_place"
    draft.add(
        f"""
        rows <- rows[order({order}), ]
        rows$sor_subject <- match(rows$sor_id, unique(rows$sor_id))
        rows$sor_weight <- rows$sor_weight / mean(rows$sor_weight)
        control <- geepack::geese.control(epsilon = 1e-11, maxit = 200)
        arguments <- alist(model, family, rows, weights = {weights}, id = sor_subject, control = control{start})
        gee <- function(...) do.call(geepack::geeglm, c(arguments, list(...)))
        answer <- function(fit) list(coef = coef(fit), vcov = vcov(fit), converged = fit$geese$error == 0)
        """
    )
    if is_correlated(fitted):
        structure = _write_correlation(draft)
    else:
        draft.add("fit <- gee()\nunadjusted <- answer(fit)\nconverged <- unadjusted$converged")
        structure = 'corstr = "independence"'
    return f"geepack::geeglm({formula}, {family}, rows, weights = {weights}, id = sor_subject, {structure})"


def _write_correlation(draft: Draft) -> str:
    """Returns the arguments that give geepack its nearest structure."""
    fitted = draft.fitted
    draft.add(
        """
        # The pairs of rows within subjects, in geepack's order.
        of_subjects <- Filter(function(places) length(places) > 1, split(seq_len(nrow(rows)), rows$sor_subject))
        pairs <- do.call(cbind, lapply(of_subjects, combn, 2))
        """
    )
    if fitted.sample.subjects.positions is not None:
        draft.add("first <- rows$sor_place[pairs[1, ]]\nsecond <- rows$sor_place[pairs[2, ]]")
    correlation = fitted.model.correlation
    if correlation.matrix is not None:
        draft.call.variables["sor_corr_mat"] = Matrix.numbered(correlation.matrix)
    if correlation.name != "fixed":
        return _write_estimated_correlation(draft)
    structure = 'corstr = "fixed", zcor = sor_corr_mat[cbind(first, second)]'
    draft.add(f"fit <- gee({structure})\nunadjusted <- answer(fit)\nconverged <- unadjusted$converged")
    return structure


def _write_estimated_correlation(draft: Draft) -> str:
    correlation = draft.fitted.model.correlation
    parameter = {
        "exchangeable": "rep(1, ncol(pairs))",
        "ar1": "1 * (second - first == 1)",
        "m-dependent": f"ifelse(second - first <= {correlation.order}, second - first, 0)",
        "unstructured": "first + second * max(second)",
        "userdefined": "sor_corr_mat[cbind(first, second)]",
    }[correlation.name]
    by_geepack = {
        "exchangeable": 'corstr = "exchangeable"',
        "ar1": 'corstr = "ar1", waves = rows$sor_place',
    }.get(correlation.name, 'corstr = "userdefined", zcor = 1 * belongs')
    of_pairs = "sum(alpha)^(second - first)" if correlation.name == "ar1" else "c(belongs %*% alpha)"
    draft.add(
        f"""
        parameter <- {parameter}
        belongs <- outer(parameter, setdiff(parameter, 0), "==")
        unadjusted <- try(answer(gee({by_geepack})))

        # pysor estimates the correlation by moments. R does the same here, from its own residuals.
        alpha <- rep(0, ncol(belongs))
        root <- sqrt(rows$sor_weight)
        counts <- colSums(belongs)
        pair_sums <- function(x) colSums(belongs * x[pairs[1, ]] * x[pairs[2, ]])
        response <- c(model.response(model.frame(model, rows)))
        trials <- if ("sor_trials" %in% names(rows)) rows$sor_trials else 1
        for (again in 1:100) {{
          fit <- gee(corstr = "fixed", zcor = {of_pairs})
          mu <- c(fitted(fit))
          p <- length(coef(fit))
          pearson <- root * (response - mu) / sqrt(family$variance(mu) / trials)
          scale <- {_scale(draft)}
          before <- alpha
          alpha <- ifelse(counts > p, pair_sums(pearson) / pair_sums(root) * counts / (counts - p) / scale, 0)
          converged <- all(abs(alpha - before) < 1e-9) && fit$geese$error == 0
          if (converged) break
        }}
        """
    )
    return by_geepack


def _scale(draft: Draft) -> str:
    """R's text for what the products of the residuals are divided by."""
    fitted = draft.fitted
    family = fitted.model.family.name
    if fitted.solution.working.pearson:
        if fitted.model.correlation.scale_fix is None:
            draft.handed.append("pysor's decision to estimate the scale of the working correlation.")
        return "sum(pearson^2) / (nrow(rows) - p)"
    if family in ("binomial", "poisson"):
        return "1"
    if not fitted.call.est_var:
        return rsource.number(fitted.call.init_sig_2)
    if family == "normal":
        return "mean(pearson^2)"
    draft.trust("the dispersion", "The dispersion, by which the working correlation is scaled.")
    return rsource.number(float(draft.result.dispersion))
