# R's usual methods for estimates, predictions and residuals.

coef.pysor <- function(object, ...) {
  refuse_users_arguments("coef", harmless = "complete")
  setNames(object$coefs, object$coefnames)
}

vcov.pysor <- function(object, ...) {
  refuse_users_arguments("vcov", harmless = "complete", always = "dispersion")
  object$vcov
}

nobs.pysor <- function(object, ...) {
  refuse_users_arguments("nobs", harmless = "use.fallback")
  as.integer(object$nobs)
}

# mice takes these for the degrees of freedom of complete data, as pysor does when it pools.
df.residual.pysor <- function(object, ...) {
  refuse_users_arguments("df.residual")
  warn_of_one_df_for_all(object)
  if (uses_t(object)) return(min(object$df, na.rm = TRUE))
  if (is.null(object$internal$complete.df)) max(object$n.clusters - length(object$coefs), 1) else object$internal$complete.df
}

WIDER_THAT_MATTERS <- 1.1

# Under t each coefficient has its own degrees of freedom, and mice takes one number for all.
warn_of_one_df_for_all <- function(fit) {
  frame <- if (uses_t(fit)) running("mice", c("pool", "D1"))
  if (is.null(frame) || !is.null(frame$dfcom) || isTRUE(frame$.pysor_has_warned)) return()
  ends <- c(which.min(fit$df), which.max(fit$df))
  if (qt(0.975, fit$df[ends[1]]) < WIDER_THAT_MATTERS * qt(0.975, fit$df[ends[2]])) return()
  frame$.pysor_has_warned <- TRUE
  df <- signif(fit$df[ends], 3)
  caution("ModelWarning", "mice gives every coefficient the degrees of freedom of ", fit$coefnames[ends[1]], ", which ",
          "has only ", df[1], ". So the other intervals may be too wide, and their p values too large. For each ",
          "coefficient, give as dfcom its own df from broom::tidy(fit), as in pool(fits, dfcom = ", df[2], ") for ",
          fit$coefnames[ends[2]], ".")
}

uses_t <- function(fit) any(is.finite(fit$df))

# As for glm, it lacks an offset that was given as an argument.
formula.pysor <- function(x, ...) {
  refuse_users_arguments("formula")
  if (is.null(x$internal$formula)) formula(x$terms) else x$internal$formula
}

deviance.pysor <- function(object, ...) {
  fail("The fit solves estimating equations, so it has no likelihood, deviance or AIC. Compare models with anova().")
}

logLik.pysor <- deviance.pysor

extractAIC.pysor <- function(fit, scale, k = 2, ...) deviance.pysor(fit)

p_values <- function(fit) unname(2 * pt(-abs(fit$coefs / fit$se.coefs), fit$df))

check_level <- function(level) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    fail("The level of the intervals must be one number between 0 and 1, such as 0.95.")
  }
}

confint.pysor <- function(object, parm, level = 0.95, ...) {
  refuse_users_arguments("confint", always = c("test", "trace"))
  check_level(level)
  tails <- c(1 - level, 1 + level) / 2
  half <- qt(tails[2], object$df) * object$se.coefs
  limits <- cbind(object$coefs - half, object$coefs + half)
  dimnames(limits) <- list(object$coefnames, paste(format(100 * tails, trim = TRUE, scientific = FALSE, digits = 3), "%"))
  if (missing(parm)) return(limits)
  unknown <- if (is.character(parm)) setdiff(parm, object$coefnames) else parm[parm > nrow(limits)]
  if (length(unknown)) fail("The fit has no coefficient ", unknown[1], ".")
  limits[parm, , drop = FALSE]
}

predict.pysor <- function(object, newdata = NULL, type = c("link", "response"), se.fit = FALSE,
                          interval = c("none", "confidence"), level = 0.95, na.action = na.pass, ...) {
  refuse_arguments("predict", ...)
  type <- one_of(type, "type", c("link", "response"))
  interval <- one_of(interval, "interval", c("none", "confidence"))
  refuse_as_sor(object, "predict()")
  if (!is.null(newdata)) newdata <- plain_frame(newdata, "newdata")
  predicted <- if (is_outdated(object)) predicted_as_saved else predicted_by_python
  table <- predicted(object, newdata, type, level)
  row.names(table) <- row.names(if (is.null(newdata)) object$internal$data else newdata)
  table <- match.fun(na.action)(table)
  by_row <- function(values) napredict(attr(table, "na.action"), setNames(values, row.names(table)))
  fit <- by_row(table$estimate)
  if (interval == "confidence") fit <- cbind(fit, lwr = by_row(table$conf.low), upr = by_row(table$conf.high))
  if (se.fit) list(fit = fit, se.fit = by_row(table$std.error)) else fit
}

predicted_by_python <- function(fit, newdata, type, level) {
  request <- for_python_by_name(list(name = "predict", scale = type, level = level))
  if (!is.null(newdata)) request$newdata <- for_python(with_stand_ins(fit, newdata))
  ask_fit(fit, "predict()", "table", request)
}

# The same from the saved estimates and their covariance.
predicted_as_saved <- function(fit, newdata, type, level) {
  check_level(level)
  if (is.null(newdata)) {
    eta <- fit$internal$linear.predictors
    x <- design_of(fit)[match(seq_along(eta), fitted_rows(fit, "predict()")), , drop = FALSE]
  } else {
    design <- new_design(fit, newdata)
    x <- design$x
    eta <- drop(x %*% fit$coefs) + design$offset
  }
  error <- sqrt(rowSums(x %*% fit$vcov * x))
  half <- qt((1 + level) / 2, min(fit$df, na.rm = TRUE)) * error
  link <- make.link(if (type == "link") "identity" else link_in_r(fit))
  ends <- list(link$linkinv(eta - half), link$linkinv(eta + half))
  data.frame(estimate = link$linkinv(eta), std.error = error * abs(link$mu.eta(eta)), conf.low = do.call(pmin, ends),
             conf.high = do.call(pmax, ends))
}

fitted.pysor <- function(object, ...) {
  refuse_users_arguments("fitted", always = c("newdata", "type"))
  predict(object, type = "response")
}

with_stand_ins <- function(fit, newdata) {
  old <- fit$internal$data
  columns <- conformed(old[intersect(names_in(fit$terms[[3]]), names(old))], newdata)
  for (name in names(fit$internal$worked_out)) {
    use <- fit$internal$worked_out[[name]]
    if (identical(use$expr, fit$terms[[2]])) next
    refuse_changed_term(use, old)
    columns[[name]] <- as_column(on_new_rows(use, old, newdata), use)
  }
  columns
}

RESIDUALS <- c("pearson", "working", "response")

residuals.pysor <- function(object, type = c("pearson", "working", "response"), ...) {
  refuse_arguments("residuals", ...)
  type <- one_of(type, "type", RESIDUALS)
  warn_of_df_from_rows(object)
  table <- ask_fit(object, "residuals()", "residuals")
  values <- table[[if (type == "pearson") "pearson" else "response"]]
  if (type == "working") values <- values / family(object)$mu.eta(object$internal$linear.predictors)
  setNames(values, row.names(object$internal$data))
}

# survey's regTermTest counts the residuals for its degrees of freedom. It has no method that could say otherwise.
warn_of_df_from_rows <- function(fit) {
  if (uses_t(fit) && !is.null(running("survey", "regTermTest"))) {
    caution("ModelWarning", "regTermTest takes its degrees of freedom from the number of rows, so its p value is too ",
            "small for this fit. Use anova(fit), or give df = df.residual(fit).")
  }
}

weights.pysor <- function(object, type = "prior", ...) {
  refuse_arguments("weights", ...)
  one_of(type, "type", "prior")
  if (is.null(object$internal$population)) python_fit(object, "weights()")
  warn_of_unknown_strata(object, "weights()")
  setNames(population_of(object, "weights()")$weights, row.names(object$internal$data))
}

# A naive fit has a caveat too, but nobody takes its weights for the population's.
warn_of_unknown_strata <- function(fit, purpose) {
  if (tolower(fit$method) == "naive" || !fit$converged || !length(population_of(fit, purpose)$caveat)) return()
  caution("ModelWarning", "These weights depend on how large each sampling stratum is in the population, and the ",
          "ratios do not say. So they are right only within a stratum. Give pi0, the probability of being sampled at ",
          "Z = 0 in each row's stratum, as in update(fit, method = \"ipw\", pi0 = ...).")
}

# Each row's `weights` and `trials`, and a `caveat` if they do not make the sample stand for the population.
population_of <- function(fit, purpose) {
  fitted_rows(fit, purpose)
  kept <- fit$internal
  if (is.null(kept$population) && is_outdated(fit)) {
    caveat <- "The saved fit has no weights, so weighted averages are the sample's. Fit the model again"
    return(list(weights = rep(1, nrow(kept$data)), trials = 1, caveat = caveat))
  }
  if (is.null(kept$population)) kept$population <- ask_fit(fit, purpose, "population")
  kept$population
}

# What each fitted row counts for in an average over the population.
averaging_weights <- function(fit, purpose) {
  population <- population_of(fit, purpose)
  (population$weights * population$trials)[fitted_rows(fit, purpose)]
}
