# What a subgroup does to a formula's variables.

FACTOR_MAKERS <- c("factor", "as.factor", "ordered", "as.ordered", "droplevels")

# The expression as pysor read it on the fitted `rows`: its factors keep the levels of the rows outside the subgroup.
with_levels_of_data <- function(expr, fit, rows) {
  if (!is.call(expr) || !any(all.names(expr) %in% FACTOR_MAKERS)) return(expr)
  env <- environment(fit$terms)
  for (k in seq_along(expr)[-1]) if (is.call(expr[[k]])) expr[[k]] <- with_levels_of_data(expr[[k]], fit, rows)
  maker <- if (is_call(expr[[1]], "::")) as.call(list(expr[[1]][[3]])) else expr
  if (!is_call(maker, FACTOR_MAKERS)) return(expr)
  name <- as.character(maker[[1]])
  made <- match.call(factor, expr)
  data <- fit$internal$data[intersect(names_in(made$x), names(fit$internal$data))]
  on_rows <- function(rows) quietly(eval(made$x, data[rows, , drop = FALSE], env))
  fitted <- on_rows(rows)
  if (!is.null(made[["levels"]]) || (name == "as.factor" && is.factor(fitted))) return(expr)
  in_fit <- levels(factor(fitted))
  levels <- levels(factor(on_rows(union(rows, fit$internal$outside))))
  count <- length(eval(made[["labels"]], env))
  if (count == length(in_fit)) return(expr)
  if (count > length(levels)) levels <- levels(factor(on_rows(seq_len(nrow(data)))))
  if (!all(in_fit %in% levels) || length(levels) == length(in_fit)) return(expr)
  made[[1]] <- if (grepl("ordered", name)) quote(base::ordered) else quote(base::factor)
  made$levels <- levels
  made
}

# The rows that subset, or a weight of 0, puts outside the fit.
rows_outside <- function(reading, weights) {
  if (is_text(weights)) weights <- reading$given[[weights]]
  union(reading$outside, if (is.numeric(weights)) which(weights == 0))
}

SUMMARIES <- c("mean", "median", "sd", "var", "min", "max", "quantile", "scale", "poly", "ns", "bs", "cut")

# pysor takes these summaries from the fitted rows, but R takes them from all. So the fit says where R's rule was used.
warn_of_summaries_of_all_rows <- function(fit) {
  rows <- which(!is.na(fit$internal$linear.predictors))
  if (!length(fit$internal$outside) || !length(rows)) return()
  for (use in fit$internal$worked_out) {
    if (!any(SUMMARIES %in% setdiff(all.names(use$expr), all.vars(use$expr)))) next
    columns <- fit$internal$data[rows, intersect(names_in(use$expr), names(fit$internal$data)), drop = FALSE]
    in_subgroup <- quietly(value_of(use, columns))
    if (NROW(in_subgroup) != length(rows) || same(in_subgroup, take(use$value, rows))) next
    caution("DataWarning", "Only R can work out ", text_of(use$expr), ", so its cutpoints, knots or centre come from all ",
            "rows of data, as in glm. In a term that pysor reads, they come from the rows in the fit. To choose, write ",
            "them as numbers, or make the term a column.")
  }
}
