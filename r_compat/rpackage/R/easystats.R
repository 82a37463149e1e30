# What marginaleffects, and easystats' insight and parameters, ask of a model.

.onLoad <- function(libname, pkgname) {
  options(marginaleffects_model_classes = union(getOption("marginaleffects_model_classes"), "pysor"))
}

# marginaleffects moves the coefficients to take derivatives. The fit's own stay, since its design is checked by them.
set_coef.pysor <- function(model, coefs, ...) {
  model$moved <- replace(get_coef.pysor(model), names(coefs), coefs)
  model
}

get_coef.pysor <- function(model, ...) if (is.null(model[["moved"]])) coef(model) else model$moved

get_vcov.pysor <- function(model, vcov = NULL, ...) {
  refuse_covariance_arguments(...)
  if (isFALSE(vcov)) return(NULL)
  if (is.null(vcov) || isTRUE(vcov)) return(model$vcov)
  if (is.function(vcov)) vcov <- vcov(model)
  if (!is.matrix(vcov)) refuse_other_covariance()
  vcov
}

refuse_other_covariance <- function() {
  fail("The fit's own sandwich allows for the sampling, and another would not. Give cov.type or cluster to sor().")
}

get_predict.pysor <- function(model, newdata = get_data.pysor(model), type = "response", ...) {
  refuse_covariance_arguments(...)
  design <- new_design(model, plain_frame(newdata, "newdata"))
  estimate <- unname(drop(design$x %*% get_coef.pysor(model)) + design$offset)
  if (one_of(type, "type", c("response", "link")) == "response") estimate <- family(model)$linkinv(estimate)
  data.frame(rowid = if (is.null(newdata[["rowid"]])) seq_along(estimate) else newdata$rowid, estimate)
}

# marginaleffects calls this once for each request, as it does to warn of a survey's weights.
sanitize_model_specific.pysor <- function(model, calling_function = "", ...) {
  refuse_covariance_arguments(...)
  if (uses_t(model) && identical(asked_of_marginaleffects("df", Inf), Inf)) {
    caution("ModelWarning", "The fit's intervals use t, and those of marginaleffects use the normal distribution. Give ",
            "df = df.residual(fit), or use marginal_means().")
  }
  if (identical(calling_function, "hypotheses")) return(model)
  wts <- asked_of_marginaleffects("wts", FALSE)
  comparison <- asked_of_marginaleffects("comparison", "difference")
  averages <- !isFALSE(asked_of_marginaleffects("by", FALSE)) || is.function(comparison) || any(grepl("avg", comparison))
  if (identical(calling_function, "predictions") && !averages) ask_for_intervals_from_link(model)
  if (averages && isFALSE(wts) && !is_at_chosen_values()) {
    caution("ModelWarning", "Unless newdata stands for the population, these averages are over the sample, which is ",
            "biased. Give wts = TRUE for the population's, or use marginal_means().")
  } else if (!isFALSE(wts) && length(caveat <- population_of(model, "marginaleffects")$caveat)) {
    caution("ModelWarning", caveat, ".")
  }
  model
}

# For a glm, marginaleffects makes the intervals on the scale of the link. It chooses that by a fixed list of classes.
ask_for_intervals_from_link <- function(model) {
  frame <- running("marginaleffects", "predictions")
  is_default <- !is.null(frame) && is.null(frame$type) && is.null(frame$hypothesis)
  # Imputations are pooled on the scale of the response.
  is_pooled <- !is.null(running("marginaleffects", "process_imputation"))
  if (is_default && !is_pooled && link_in_r(model) %in% c("log", "logit", "probit", "cloglog")) frame$type <- "invlink(link)"
}

link_inverse.pysor <- function(x, ...) family(x)$linkinv

# Whether newdata is a grid or a single row, so that nothing is averaged over the sample.
is_at_chosen_values <- function() {
  frame <- running("marginaleffects", c("predictions", "comparisons"))
  if (is.null(frame)) return(FALSE)
  expr <- eval(quote(substitute(newdata)), frame)
  # marginaleffects completes such a call before it runs it.
  if (is.call(expr) && "datagrid" %in% all.names(expr[[1]])) {
    return(is.null(expr$grid_type) || isTRUE(is.character(expr$grid_type) && expr$grid_type != "counterfactual"))
  }
  if (is.call(expr) && !is_call(expr, c("data.frame", "["))) return(FALSE)
  newdata <- quietly(eval(expr, caller_of(frame)))
  is_grid <- !is.null(attr(newdata, "variable_names_datagrid")) && !"rowidcf" %in% names(newdata)
  is.character(newdata) || is_grid || identical(nrow(newdata), 1L)
}

# marginaleffects does not pass these arguments to every method, so they are read in the function that it is running.
asked_of_marginaleffects <- function(name, default) {
  frame <- running("marginaleffects", c("predictions", "comparisons", "hypotheses"))
  value <- if (!is.null(frame)) get0(name, frame, inherits = FALSE)
  if (is.null(value)) default else value
}

bootstrap_model.pysor <- function(model, ...) refuse_bootstrap_of_rows()

# inferences() fits the model again to resampled rows, unless the user says how to fit it.
refuse_refit_by_marginaleffects <- function() {
  frame <- running("marginaleffects", "inferences")
  if (!is.null(frame) && is.null(frame$estimator)) refuse_bootstrap_of_rows()
}

refuse_bootstrap_of_rows <- function() {
  fail("A bootstrap of the rows would ignore the subjects and the design. Give cov.type = \"bootstrap\" to sor().")
}

get_data.pysor <- function(x, ...) {
  data <- fitted_data(x, "a table of its data")
  data[["(weights)"]] <- averaging_weights(x, "a table of its data")
  data
}

# For wts = TRUE, marginaleffects seeks this column in newdata. The user's own frame lacks it, so it is added there.
find_weights.pysor <- function(x, ...) {
  frame <- running("marginaleffects", "add_wts_column")
  if (is.data.frame(frame$newdata) && !"(weights)" %in% names(frame$newdata)) {
    frame$newdata[["(weights)"]] <- weights_of_rows(x, plain_frame(frame$newdata, "newdata"))
  }
  "(weights)"
}

# The weights of rows of the fitted data. They are known by their values, since a tibble keeps no row names.
weights_of_rows <- function(fit, new) {
  fitted <- fitted_data(fit, "wts = TRUE")
  weights <- averaging_weights(fit, "wts = TRUE")
  columns <- names(Filter(function(column) is.atomic(column) && NCOL(column) == 1, fitted))
  columns <- setdiff(columns, fit$internal$from_outside)
  key <- function(frame) do.call(paste, c(unname(lapply(frame[columns], as.vector)), sep = "\r"))
  if (length(columns) && all(columns %in% names(new))) {
    keys <- key(fitted)
    places <- match(key(new), keys)
    if (!anyNA(places) && same(weights[match(keys, keys)], weights)) return(weights[places])
  }
  fail("With wts = TRUE, each row of newdata must be a fitted row, with all its columns as they were. Take the rows from ",
       "insight::get_data(fit), which has their weights, or give the weights themselves as wts.")
}

get_weights.pysor <- function(x, ...) averaging_weights(x, "its weights")

get_parameters.pysor <- function(x, ...) data.frame(Parameter = x$coefnames, Estimate = unname(get_coef.pysor(x)))

find_parameters.pysor <- function(x, flatten = FALSE, ...) if (flatten) x$coefnames else list(conditional = x$coefnames)

get_varcov.pysor <- function(x, vcov = NULL, ...) {
  refuse_covariance_arguments(...)
  get_vcov.pysor(x, vcov)
}

get_statistic.pysor <- function(x, ...) {
  refuse_covariance_arguments(...)
  table <- data.frame(Parameter = x$coefnames, Statistic = unname(x$coefs / x$se.coefs))
  structure(table, statistic = if (uses_t(x)) "t-statistic" else "z-statistic")
}

get_df.pysor <- function(x, type = "residual", ...) {
  switch(type, model = length(x$coefs), normal = Inf, residual = df.residual(x), x$df)
}

standard_error.pysor <- function(model, vcov = NULL, method = NULL, ...) {
  refuse_other_method(method, model)
  refuse_covariance_arguments(...)
  if (!is.null(vcov)) refuse_other_covariance()
  data.frame(Parameter = model$coefnames, SE = unname(model$se.coefs))
}

p_value.pysor <- function(model, vcov = NULL, method = NULL, ...) {
  refuse_other_method(method, model)
  refuse_covariance_arguments(...)
  if (!is.null(vcov)) refuse_other_covariance()
  data.frame(Parameter = model$coefnames, p = p_values(model))
}

ci.pysor <- function(x, ci = 0.95, vcov = NULL, method = NULL, ...) {
  refuse_other_method(method, x)
  refuse_covariance_arguments(...)
  if (!is.null(vcov)) refuse_other_covariance()
  do.call(rbind, lapply(ci, function(level) {
    limits <- unname(confint(x, level = level))
    data.frame(Parameter = x$coefnames, CI = level, CI_low = limits[, 1], CI_high = limits[, 2])
  }))
}

refuse_other_method <- function(method, fit) {
  if (!is.null(method)) one_of(tolower(method), "method", c("wald", if (!uses_t(fit)) "normal"))
}
