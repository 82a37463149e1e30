# The model's frame and matrix, on the fitted rows and on new ones.

fitted_rows <- function(fit, purpose) {
  refuse_as_sor(fit, purpose)
  if (!fit$converged) fail("The fit did not converge, and is of no use for ", purpose, ".")
  which(!is.na(fit$internal$linear.predictors))
}

# The model's variables on the fitted rows, or else on `new` rows with the levels and knots of the fit.
variables_of <- function(fit, terms, new = NULL) {
  rows <- fitted_rows(fit, "a model frame")
  data <- fit$internal$data
  frame <- list2DF(list(), if (is.null(new)) length(rows) else nrow(new))
  for (expr in as.list(attr(terms, "variables"))[-1]) {
    use <- list(expr = expr, env = environment(terms), argument = "y.formula")
    inner <- if (is_offset(expr)) expr[[2]] else expr
    # R worked out its variables on all rows. pysor takes knots and means from the fitted ones.
    worked_out <- Find(function(other) identical(other$expr, inner), fit$internal$worked_out)
    by_r <- !is.null(worked_out)
    if (by_r) refuse_changed_term(worked_out, data) else use$expr <- with_levels_of_data(expr, fit, rows)
    old <- if (by_r) data else data[rows, intersect(names_in(expr), names(data)), drop = FALSE]
    value <- suppressWarnings(value_of(use, old))
    if (by_r) value <- take(value, rows)
    if (is.character(value)) value <- factor(value)
    if (is.factor(value) && !all(levels(value) %in% value)) value <- droplevels(value)
    if (!is.null(new)) value <- coded_like(value, on_new_rows(use, old, new), text_of(expr))
    frame[[if (is.name(expr)) as.character(expr) else text_of(expr)]] <- value
  }
  structure(frame, terms = terms, row.names = if (is.null(new)) attr(data, "row.names")[rows] else attr(new, "row.names"))
}

coded_like <- function(old, new, name) {
  structure(like(old, new, name), contrasts = attr(old, "contrasts"))
}

model.frame.pysor <- function(formula, data = NULL, na.action = na.omit, ...) {
  refuse_users_arguments("model.frame", always = c("subset", "xlev", "weights", "offset"))
  if (is.null(data)) return(variables_of(formula, formula$terms))
  frame <- match.fun(na.action)(variables_of(formula, formula$terms, plain_frame(data, "data")))
  structure(frame, terms = formula$terms)
}

model.matrix.pysor <- function(object, data = NULL, na.action = na.omit, ...) {
  refuse_users_arguments("model.matrix", always = c("subset", "xlev", "contrasts.arg"))
  if (is.null(data)) return(design_of(object))
  terms <- delete.response(object$terms)
  fitted <- variables_of(object, terms)
  # A model frame has the variables already worked out.
  if (!is.null(attr(data, "terms")) && all(names(fitted) %in% names(data))) {
    frame <- plain_frame(data, "data")[names(fitted)]
    for (name in names(frame)) frame[[name]] <- coded_like(fitted[[name]], frame[[name]], name)
  } else {
    frame <- variables_of(object, terms, plain_frame(data, "data"))
  }
  design_of(object, structure(match.fun(na.action)(frame), terms = terms))
}

# R's terms keep a variable that the formula takes out, as in y ~ . - notes, and emmeans would ask for its values.
terms_in_model <- function(formula) {
  terms <- terms(formula)
  layout <- attributes(terms)
  variables <- as.list(layout$variables)[-1]
  has_terms <- length(layout$factors) > 0
  used <- sort(c(seq_len(layout$response), layout$offset, if (has_terms) unname(which(rowSums(layout$factors) > 0))))
  if (all(seq_along(variables) %in% used)) return(terms)
  used <- unique(used)
  joined <- function(parts, operator) Reduce(function(left, right) call(operator, left, right), parts)
  products <- lapply(seq_along(layout$term.labels), function(k) joined(variables[layout$factors[, k] > 0], ":"))
  intercept <- if (!layout$intercept || !has_terms) as.numeric(layout$intercept)
  terms[[length(terms)]] <- joined(c(intercept, products, variables[layout$offset]), "+")
  attr(terms, "variables") <- as.call(c(quote(list), variables[used]))
  if (has_terms) attr(terms, "factors") <- layout$factors[used, , drop = FALSE]
  if (length(layout$offset)) attr(terms, "offset") <- match(layout$offset, used)
  terms
}

offset_in <- function(frame) rowSums(cbind(numeric(nrow(frame)), model.offset(frame)))

# The design matrix of the fitted rows, which must give the linear predictors that pysor gave, or that of another frame.
design_of <- function(fit, frame = NULL) {
  terms <- delete.response(fit$terms)
  fitted <- variables_of(fit, terms)
  before <- options(contrasts = fit$internal$contrasts)
  on.exit(options(before))
  design <- model.matrix(terms, fitted)
  eta <- if (ncol(design) == length(fit$coefs)) drop(design %*% fit$coefs) + offset_in(fitted)
  if (!same(eta, fit$internal$linear.predictors[fitted_rows(fit, "a design matrix")])) {
    fail("R cannot rebuild the design matrix of this fit. Use predict(), or make the formula's terms columns of data.")
  }
  if (is.null(frame)) design else model.matrix(terms, frame, contrasts.arg = attr(design, "contrasts"))
}

# The design matrix `x` and the `offset` of new rows. A row with a missing value has NA.
new_design <- function(fit, new) {
  frame <- variables_of(fit, delete.response(fit$terms), new)
  list(x = design_of(fit, frame), offset = offset_in(frame))
}

# The data's fitted rows, with haven's labelled columns as their codes.
fitted_data <- function(fit, purpose) {
  data <- fit$internal$data[fitted_rows(fit, purpose), , drop = FALSE]
  for (k in seq_along(data)) if (inherits(data[[k]], "haven_labelled")) data[[k]] <- as.vector(unclass(data[[k]]))
  data
}
