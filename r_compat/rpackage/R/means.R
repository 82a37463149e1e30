# The population's means, with some covariates set to the same values for everyone.

marginal_means <- function(fit, at = NULL, by = NULL, over = "visits", pi0 = NULL, level = 0.95) {
  python_fit(fit, "marginal_means()")
  found <- evaluated_in_fit(fit, "pi0")
  if (inherits(by, "formula")) by <- all.vars(by)
  if (!is.null(at) && !is.list(at)) fail("at must be a list, as in marginal_means(fit, list(time = 0:3, girl = 0:1)).")
  arguments <- list(at = at, by = by, over = over, pi0 = per_row(found, "pi0", fit$internal$data), level = level)
  reply <- ask_fit(fit, "marginal_means()", "marginal_means", means_request(fit, arguments))
  # Python knows a date as a number or as text, and has no factors of R's.
  for (name in c(names(at), by)) {
    values <- if (name %in% names(at)) at[[name]] else sort(unique(fit$internal$data[[name]]))
    column <- reply$table[[name]]
    if (is.object(values)) {
      reply$table[[name]] <- values[match(column, if (is.character(column)) as.character(values) else unclass(values))]
    }
  }
  reply$internal <- list(coefs = fit$coefs, arguments = arguments)
  structure(reply, class = c("pysor_means", "pysor_report"))
}

plot.pysor_means <- function(x, against = NULL, labels = NULL, ...) {
  refuse_arguments("plot", ...)
  draw_figure(x, list(x = against, labels = labels))
}

means_request <- function(fit, arguments) {
  at <- mapping(arguments$at, "at")
  data <- fit$internal$data
  covariates <- intersect(names_in(fit$terms[[3]]), names(data))
  if (length(unknown <- setdiff(names(at), covariates))) {
    fail(unknown[1], " is not a column that the right of y.formula uses. Those are: ", paste(covariates, collapse = ", "), ".")
  }
  for (name in names(at)) {
    if (!is.atomic(at[[name]]) || !length(at[[name]]) || anyNA(at[[name]]) || anyDuplicated(at[[name]])) {
      fail("In at, give ", name, " one or more values, each once and with none missing.")
    }
  }
  request <- for_python_by_name(arguments[names(arguments) != "at"])
  shown <- lapply(unclass(at), function(values) if (is.object(values)) as.character(values) else values)
  request$at <- bundle(lapply(shown, for_python))
  request$covariates <- for_python(as.character(covariates))
  # Python cannot set a column that it knows only through a stand-in, so R makes the design matrices.
  if (length(at)) request$designs <- bundle(designs_at(fit, unclass(at)))
  request
}

# d$girl keeps its values when girl is set, and so may anything else that gets its rows from outside the data.
refuse_outside_rows <- function(expr, fit, set) {
  data <- fit$internal$data
  if (!is.language(expr) || is_call(expr, "function") || is_column(expr, data)) return()
  if (is_call(expr, "$") && as.character(expr[[3]]) %in% setdiff(names(data), set)) return()
  is_outside <- !any(names_in(expr) %in% names(data))
  if (is_outside && NROW(quietly(eval(expr, environment(fit$terms)))) != nrow(data)) return()
  is_row_by_row <- is_call(expr, c(OPERATORS, "I", "offset", "log", "factor"))
  if (is_outside && !is_row_by_row) {
    fail("marginal_means() cannot set ", paste(set, collapse = " or "), " inside ", text_of(expr), ", which does not ",
         "come from the data's columns. Write the formula with the columns' own names, as x for d$x, and fit it again.")
  }
  for (k in seq_along(expr)[-1]) if (!identical(expr[[k]], quote(expr = ))) refuse_outside_rows(expr[[k]], fit, set)
}

# The fitted rows' design for each combination. The first covariate varies slowest.
designs_at <- function(fit, at) {
  rows <- fit$internal$data[fitted_rows(fit, "marginal_means()"), , drop = FALSE]
  if (prod(lengths(at)) * nrow(rows) * length(fit$coefs) > 2e8) {
    fail(prod(lengths(at)), " combinations of values are too many for data of this size. Ask for fewer at a time.")
  }
  places <- expand.grid(rev(lapply(at, seq_along)))
  terms <- delete.response(fit$terms)
  fitted <- variables_of(fit, terms)
  # The other variables stay as they were fitted, even those that depend on other rows, as a lag does.
  variables <- as.list(attr(terms, "variables"))[-1]
  for (expr in variables) refuse_outside_rows(expr, fit, names(at))
  changing <- vapply(variables, function(expr) any(names_in(expr) %in% names(at)), TRUE)
  changed_terms <- terms
  attr(changed_terms, "variables") <- as.call(c(quote(list), variables[changing]))
  designs <- lapply(seq_len(nrow(places)), function(k) {
    for (name in names(at)) rows[[name]] <- rep(at[[name]][places[k, name]], nrow(rows))
    frame <- with_columns(fitted, variables_of(fit, changed_terms, rows))
    design <- cbind(offset_in(frame), design_of(fit, frame))
    if (!all(is.finite(design))) {
      setting <- vapply(names(at), function(name) paste(name, "=", rows[[name]][1]), "")
      fail("A term of the model is missing or infinite at ", paste(setting, collapse = ", "), ". Choose other values.")
    }
    for_python(c(design))
  })
  setNames(designs, seq_along(designs))
}
