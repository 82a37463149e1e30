# The parts of a paper: tables, figures, the methods and the report.

estimates_table <- function(fit, exponentiate = FALSE, level = 0.95, file = NULL, labels = NULL, caption = NULL,
                            digits = NULL) {
  python_fit(fit, "estimates_table()")
  arguments <- list(name = "summary", exponentiate = exponentiate, level = level)
  paper_table(fit, "estimates_table()", arguments, file, labels, caption, digits)
}

table_one <- function(fit, variables, by = NULL, pi0 = NULL, min.count = 5, file = NULL, ..., median = NULL,
                      smd = FALSE, labels = NULL, caption = NULL, digits = NULL) {
  python_fit(fit, "table_one()")
  found <- evaluated_in_fit(fit, "pi0")
  pi0 <- per_row(found, "pi0", fit$internal$data)
  refuse_dates_in_table(fit, list(variables, by))
  arguments <- list(name = "describe", variables = variables, by = by, median = median, smd = smd, pi0 = pi0,
                    min.count = min.count)
  paper_table(fit, "table_one()", c(arguments, further_arguments(...)), file, labels, caption, digits)
}

paper_table <- function(fit, purpose, arguments, file, labels, caption, digits) {
  style <- list(file = whole_path(file), labels = mapping(labels, "labels"), caption = caption, digits = digits,
                column.labels = mapping(column_labels(fit$internal$data), "labels"))
  reply <- ask_fit(fit, purpose, "paper_table", for_python_by_name(c(arguments, style)))
  structure(reply, class = "pysor_report")
}

# The labels that haven and Hmisc keep with a column.
column_labels <- function(data) {
  labels <- lapply(data, attr, "label", exact = TRUE)
  is_usable <- vapply(labels, function(label) is.character(label) && length(label) == 1 && !label %in% c(NA, ""), TRUE)
  if (any(is_usable)) lapply(labels[is_usable & !duplicated(names(labels))], unname)
}

# Python does not follow R's setwd() on every platform.
whole_path <- function(file) {
  if (is.character(file)) file.path(normalizePath(dirname(file), mustWork = FALSE), basename(file)) else file
}

flow <- function(fit) {
  reply <- ask_fit(fit, "flow()", "flow")
  structure(reply, class = c("pysor_flow", "pysor_report"))
}

as.data.frame.pysor_report <- function(x, row.names = NULL, optional = FALSE, ...) {
  refuse_users_arguments("as.data.frame", harmless = "stringsAsFactors")
  table <- x[[intersect(c("table", "estimates", "assumptions"), names(x))[1]]]
  if (isTRUE(list(...)[["stringsAsFactors"]])) table[] <- lapply(table, function(v) if (is.character(v)) factor(v) else v)
  as.data.frame(table, row.names = row.names, optional = optional, ...)
}

plot.pysor_flow <- function(x, ...) draw_figure(x, further_arguments(...))

# Python's own figure, drawn on R's device.
draw_figure <- function(x, arguments) {
  tasks()
  if (reticulate::py_is_null_xptr(x$python)) fail("This was read from a file, and has lost its figure. Make it again.")
  arguments$labels <- mapping(arguments[["labels"]], "labels")
  figure <- ask("figure", for_python_by_name(arguments), fit = x$python)
  pixels <- aperm(array(as.integer(figure$pixels), c(3, figure$width, figure$height)))
  before <- graphics::par(mar = rep(0, 4))
  on.exit(graphics::par(before))
  plot(grDevices::as.raster(pixels, max = 255))
  invisible(x)
}

report <- function(fit, file, title = NULL, exponentiate = FALSE, level = 0.95, terms = NULL, labels = NULL,
                   describe = NULL, by = NULL, means = NULL, sensitivity = NULL, pi0 = NULL, min.count = 5,
                   median = NULL, smd = FALSE) {
  python_fit(fit, "report()")
  if (missing(file)) fail("report() needs a file to write, as in report(fit, \"report.html\").")
  found <- evaluated_in_fit(fit, "pi0")
  if (!is.null(means) && !(inherits(means, "pysor_means") && identical(means$internal$coefs, fit$coefs))) {
    fail("means must come from this fit, as in means = marginal_means(fit, list(time = 0:3)).")
  }
  refuse_dates_in_table(fit, list(describe, by))
  if (is.null(describe)) describe <- columns_besides_dates(fit, by)
  if (is.character(sensitivity[["where"]])) {
    sensitivity$where <- rows_where(fit, list(value = sensitivity$where, env = parent.frame()))
  }
  request <- for_python_by_name(list(
    path = whole_path(file), title = title, exponentiate = exponentiate, level = level, terms = terms,
    labels = mapping(labels, "labels"), describe = describe, by = by, pi0 = per_row(found, "pi0", fit$internal$data),
    min.count = min.count, median = median, smd = smd
  ))
  if (!is.null(sensitivity)) request$sensitivity <- bundle(for_python_by_name(mapping(sensitivity, "sensitivity")))
  if (!is.null(means)) request$means <- bundle(means_request(fit, means$internal$arguments))
  ask_fit(fit, "report()", "report", request)
  invisible(file)
}

# pysor describes the model's columns, and knows a date among them only as a number. This is NULL if there is none.
columns_besides_dates <- function(fit, by) {
  columns <- intersect(names(fit$internal$data), all.vars(fit$terms))
  if (!any(columns %in% date_columns(fit))) return(NULL)
  columns <- setdiff(columns, c(date_columns(fit), by, all.vars(fit$call$id)))
  made_factors <- Filter(function(expr) is_call(expr, FACTOR_MAKERS), as.list(attr(fit$terms, "variables")))
  ifelse(columns %in% unlist(lapply(made_factors, all.vars)), paste0("factor(", columns, ")"), columns)
}

methods_text <- function(fit, min.count = 5) {
  ask_fit(fit, "methods_text()", "table", for_python_by_name(list(name = "methods_text", min.count = min.count)))
}

plot.pysor <- function(x, terms = NULL, exponentiate = FALSE, level = 0.95, xlab = NULL, ...) {
  if (is.null(terms)) terms <- if (length(x$coefs) > 1) setdiff(x$coefnames, "(Intercept)") else x$coefnames
  if (length(unknown <- setdiff(terms, x$coefnames))) fail("The fit has no coefficient ", unknown[1], ".")
  if (exponentiate) require_ratios(x)
  drawn <- cbind(estimate = coef(x), confint(x, level = level))[terms, , drop = FALSE]
  if (exponentiate) drawn <- exp(drawn)
  if (is.null(xlab)) {
    ratio <- switch(x$link, logit = "Odds ratio", cloglog = "Hazard ratio", identity = "Ratio of geometric means",
                    "Ratio of means")
    xlab <- paste0(if (exponentiate) ratio else paste("Estimate on the", x$link, "scale"), " (", 100 * level, "% interval)")
  }
  before <- graphics::par(mai = replace(graphics::par("mai"), 2, max(graphics::strwidth(terms, "inches")) + 0.4))
  on.exit(graphics::par(before))
  places <- rev(seq_along(terms))
  no_effect <- if (exponentiate) 1 else 0
  plot(range(drawn, no_effect, na.rm = TRUE), c(0.5, length(terms) + 0.5), type = "n", log = if (exponentiate) "x" else "", yaxt = "n",
       xlab = xlab, ylab = "", ...)
  graphics::abline(v = no_effect, col = "grey")
  graphics::segments(drawn[, 2], places, drawn[, 3])
  graphics::points(drawn[, 1], places, pch = 19)
  graphics::axis(2, places, terms, las = 1)
  invisible(drawn)
}
