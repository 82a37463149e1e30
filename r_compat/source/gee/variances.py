"""The last step of a script: the sandwich that pysor reports, worked out in R from R's own fit."""

from r_compat.source.gee.arguments import is_correlated
from r_compat.source.gee.draft import Draft
from r_compat.source.gee.weights import Weighting

_LARGEST_TWO_PHASE = 200_000  # units. survey needs a row for each, and is slow beyond this

_INFLUENCE_OF_ROWS = """
x <- model.matrix(fit)
influence <- (x * fit$weights * residuals(fit, "working")) %*% fit$naive.cov
owners <- rows
"""
_INFLUENCE_OF_SUBJECTS = """
influence <- t(fit$geese$infls[seq_along(coef(fit)), , drop = FALSE])
owners <- rows[!duplicated(rows$sor_subject), ]
"""
_OF_UNITS = """
totals <- rowsum(influence, match(owners$sor_unit, chosen$unit))
of_units <- matrix(0, nrow(chosen), ncol(influence))
of_units[as.integer(rownames(totals)), ] <- totals
"""
_WITH_COUNTS = """
# What is known of everyone predicts part of a unit's influence. The whole cohort has that part.
in_sample <- model.matrix(known_of_all, chosen)
slopes <- lm.wfit(in_sample, of_units / chosen$weight, chosen$weight)$coefficients
unpredicted <- of_units - chosen$weight * in_sample %*% slopes
predicted <- sqrt(everyone$copies) * model.matrix(known_of_all, everyone) %*% slopes
covariance <- crossprod(rowsum(rbind(unpredicted, predicted), c(chosen$cluster, everyone$cluster)))
"""
_WITH_PREVALENCES = """
# The derivatives of the estimates by the share with Z = 1: that of the sample, and that of the population.
by_share <- function(share) rowsum(of_units * ifelse(chosen$z == 1, 1 / share, -1 / (1 - share)), chosen$cell)
sizes <- ave(chosen$split, chosen$cell, FUN = length)
of_split <- -by_share(chosen$split)[chosen$cell, , drop = FALSE] * (chosen$z - chosen$split) / sizes
of_source <- by_share(chosen$prevalence) * rowsum(chosen$se / sizes, chosen$cell)[, 1]
covariance <- crossprod(rowsum(of_units + of_split, chosen$cluster)) + crossprod(of_source)
"""
_TWO_PHASE = """
# survey's own variance for a two-phase design.
unadjusted <- try(local({{
  units <- everyone[rep(seq_len(nrow(everyone)), everyone$copies), ]
  units$sampled <- units$unit %in% chosen$unit
  settings <- options(survey.lonely.psu = "certainty")
  on.exit(options(settings))
  two <- survey::twophase(list(~1, ~1), list(NULL, ~cell), subset = ~sampled, data = units, method = "approx"){raking}
  values <- (of_units / chosen$weight)[match(units$unit[units$sampled], chosen$unit), , drop = FALSE]
  list(coef = coef(fit), vcov = vcov(survey::svytotal(values, two)), converged = converged)
}}))
"""
_TWO_PHASE_RAKING = '\n  two <- survey::calibrate(two, phase = 2, known_of_all, calfun = "raking", maxit = 100)'


def why_no_sandwich(draft: Draft, weighting: Weighting) -> str | None:
    """Why R cannot give pysor's standard errors, if it cannot."""
    fitted = draft.fitted
    if fitted.covariance.kind != "robust":
        return f"neither survey nor geepack has pysor's cov_type={fitted.covariance.kind!r}"
    if weighting.kind == "handed":
        return "R cannot allow for the estimation of weights that it was handed"
    if weighting.kind != "known" and is_correlated(fitted) and not fitted.study.by_subject:
        return "geepack does not give the influence of a sampled visit"
    return None


def write_sandwich(draft: Draft, weighting: Weighting, package: str) -> list[str]:
    """Leaves `covariance`. Returns how the package's own variance differs, which is nothing if they are the same."""
    fitted = draft.fitted
    has_clusters = fitted.call.cluster is not None
    draft.step("The sandwich variance, as pysor defines it.")
    if weighting.kind == "known" and package == "survey":
        draft.add("n <- length(unique(rows$sor_cluster))\ncovariance <- vcov(fit) * (n - 1) / n")
        return ["survey multiplies the variance by n / (n - 1), for n independent units"]
    if weighting.kind == "known" and not has_clusters:
        draft.add("covariance <- vcov(fit)")
        return []

    draft.add(_INFLUENCE_OF_ROWS if package == "survey" else _INFLUENCE_OF_SUBJECTS)
    differences = ["geepack has no clusters above the subjects"] if package == "geepack" and has_clusters else []
    if weighting.kind == "known":
        draft.add("covariance <- crossprod(rowsum(influence, owners$sor_cluster))")
        return differences
    draft.add(_OF_UNITS)
    draft.add(_WITH_COUNTS if weighting.kind == "counts" else _WITH_PREVALENCES)
    has_independent_units = fitted.study.by_subject and not has_clusters
    is_two_phase = weighting.kind == "counts" and has_independent_units and weighting.size <= _LARGEST_TWO_PHASE
    if package == "survey" and is_two_phase:
        draft.add(_TWO_PHASE.format(raking=_TWO_PHASE_RAKING if weighting.is_raked else ""))
        return [
            "survey's twophase adds a variance for each phase, with n / (n - 1) in each cell, and is not a sandwich"
        ]
    return [*differences, f"{package}'s own variance takes the estimated weights as known"]
