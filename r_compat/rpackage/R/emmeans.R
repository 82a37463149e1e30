# What emmeans asks of a model.

recover_data.pysor <- function(object, data = NULL, params = NULL, ...) {
  warn_of_counterfactuals(object)
  terms <- delete.response(object$terms)
  fitted <- fitted_data(object, "emmeans")
  columns <- intersect(all.vars(object$terms), names(fitted))
  # emmeans tries the terms on two rows, which are too few to place a knot.
  variables <- lapply(as.list(attr(terms, "variables"))[-1], with_levels_of_data, object, fitted_rows(object, "emmeans"))
  variables <- lapply(variables, frozen, fitted[columns], environment(terms))
  attr(terms, "predvars") <- as.call(c(quote(list), variables))
  refuse_missing_predictors(fitted[intersect(all.vars(terms), columns)])
  recovered <- emmeans::recover_data(
    call("sor", formula(object)), terms, NULL, data = with_na_level_named(if (is.null(data)) fitted[columns] else data),
    params = union(params, setdiff(all.vars(terms), names(fitted))), ...
  )
  if (!is.data.frame(recovered)) return(recovered)
  caveat <- "Proportional weights count the rows of the data given, and do not stand for the population"
  predictors <- intersect(attr(recovered, "predictors"), names(fitted))
  if (is.null(data) && length(predictors)) {
    # emmeans sums these within cells for its proportional, outer and cells weights.
    weights <- setNames(averaging_weights(object, "emmeans"), row.names(fitted))
    recovered[["(weights)"]] <- unname(weights[row.names(recovered)])
    caveat <- population_of(object, "emmeans")$caveat
  }
  structure(recovered, misc = list(caveat = if (length(predictors) > 1) caveat))
}

# emmeans leaves out rows with a missing value, though a term such as addNA(x) has kept them in the fit.
refuse_missing_predictors <- function(predictors) {
  for (name in names(Filter(anyNA, predictors))) {
    fail("emmeans would leave out the fitted rows where ", name, " is missing. Make the term that keeps them a column, ",
         "as in d$", name, " <- addNA(d$", name, "), and fit again. Or use marginal_means().")
  }
}

# emmeans also drops a level that is NA, so in its grid that level has a name.
NA_LEVEL <- "<NA>"

with_na_level_named <- function(data) {
  for (name in names(Filter(function(column) anyNA(levels(column)), data))) {
    if (NA_LEVEL %in% levels(data[[name]])) fail(name, " has both NA and \"", NA_LEVEL, "\" as levels. Rename one.")
    attr(data[[name]], "levels")[is.na(levels(data[[name]]))] <- NA_LEVEL
  }
  data
}

with_na_level_restored <- function(grid, fit) {
  for (name in intersect(names(grid), names(fit$internal$data))) {
    if (anyNA(levels(fit$internal$data[[name]])) && !is.numeric(grid[[name]])) grid[[name]][grid[[name]] == NA_LEVEL] <- NA
  }
  grid
}

# emmeans averages those over the rows, whatever their weights.
warn_of_counterfactuals <- function(fit) {
  if (has_counterfactuals(running("emmeans", "ref_grid"))) {
    caution("ModelWarning", paste(notes_on_counterfactuals(fit), collapse = ". "), ".")
  }
}

has_counterfactuals <- function(frame) {
  !is.null(frame) && exists("counterfactuals", frame, inherits = FALSE) && !eval(quote(missing(counterfactuals)), frame)
}

notes_on_counterfactuals <- function(fit) {
  c(
    "The counterfactuals of emmeans are averages over the sample, which is biased",
    if (length(attr(fit$terms, "offset"))) "Some versions of emmeans take the offset as 0 in them",
    "For the population's, use marginal_means()"
  )
}

# emmeans counts the rows at each level of a nuisance factor, whatever their weights.
refuse_counted_nuisance <- function() {
  frame <- running("emmeans", "ref_grid")
  if (length(frame[["nuisance"]]) && !identical(frame[["wt.nuis"]], "equal")) {
    fail("With nuisance, the proportional weights of emmeans are the sample's, which is biased. Leave out nuisance, ",
         "non.nuisance and wt.nuis, and give weights = \"proportional\". Or use marginal_means().")
  }
}

emm_basis.pysor <- function(object, trms, xlev, grid, vcov. = vcov(object), misc = NULL, ...) {
  refuse_covariance_arguments(...)
  refuse_counted_nuisance()
  grid <- with_na_level_restored(grid, object)
  # emmeans heads the means "prob" if the family's name has the word binomial in it.
  name <- if (family_key(object) == "negative_binomial") "counts" else family(object)$family
  labels <- emmeans::.std.link.labels(list(family = name, link = link_in_r(object)), list())
  # emmeans 2 makes an ordinary grid on its way to counterfactuals, and keeps that grid's notes.
  is_averaged <- has_counterfactuals(running("emmeans", "ref_grid")) || !is.null(running("emmeans", ".cf.refgrid"))
  labels$initMesg <- if (is_averaged) notes_on_counterfactuals(object) else c(misc$caveat, held_at_sample_means(object, grid))
  list(
    X = new_design(with_factors_as_codes(object, grid), grid)$x, bhat = object$coefs, nbasis = matrix(NA),
    V = if (is.function(vcov.)) vcov.(object) else vcov.,
    dffun = function(k, dfargs) dfargs$of_contrast(k), dfargs = list(of_contrast = contrast_df(object)), misc = labels
  )
}

# Under t, each contrast has its own degrees of freedom.
contrast_df <- function(fit) {
  if (!uses_t(fit)) return(function(weights) Inf)
  function(weights) {
    if (length(weights) != length(fit$coefs) || anyNA(weights) || all(weights == 0)) return(min(fit$df, na.rm = TRUE))
    ask_fit(fit, "emmeans", "contrast_df", list(weights = for_python(as.vector(weights))))
  }
}

# emmeans takes as.numeric(site) for a covariate, and sets site to a number.
with_factors_as_codes <- function(fit, grid) {
  data <- fit$internal$data
  coded <- Filter(function(name) is.factor(data[[name]]) && is.numeric(grid[[name]]), intersect(names(grid), names(data)))
  if (!length(coded)) return(fit)
  fit$internal <- list2env(as.list(fit$internal), parent = topenv())
  fit$internal$data[coded] <- lapply(data[coded], as.numeric)
  fit
}

held_at_sample_means <- function(fit, grid) {
  data <- fitted_data(fit, "emmeans")
  held <- Filter(function(name) {
    is.numeric(grid[[name]]) && NCOL(data[[name]]) == 1 && !is.character(data[[name]]) &&
      isTRUE(all.equal(unique(grid[[name]]), mean(as.numeric(data[[name]]))))
  }, intersect(names(grid), names(data)))
  variables <- as.list(attr(delete.response(fit$terms), "variables"))[-1]
  covariates <- intersect(held, unlist(lapply(Filter(Negate(is_offset), variables), names_in)))
  # emmeans may be given an offset after this grid is made, so the sentence must be true either way.
  in_offset <- setdiff(held, covariates)
  c(
    if (length(covariates)) paste("Held at the sample's mean, which is not the population's:", toString(covariates)),
    if (length(in_offset)) paste("Unless you gave offset, the offset is at the sample's mean of", toString(in_offset))
  )
}
