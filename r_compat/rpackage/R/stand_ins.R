# What a stand-in would hide from pysor: a logarithm, the response, or a look-up among the sampled.

LOGARITHMS <- c("log", "log2", "log10", "log1p")

# A logarithm stays outside the stand-in, so that pysor can give ratios of geometric means.
response_for_python <- function(reading, formula, read) {
  response <- formula[[2]]
  logged <- if (!reading$as_sor) logarithm_in(response, environment(formula))
  if (is.null(logged) || is.name(logged[[2]])) return(read(response, FALSE))
  use <- list(expr = response, env = environment(formula), home = "data", argument = "y.formula")
  use$value <- suppressWarnings(value_of(use, with_outside_columns(reading, use)))
  if (any(is.nan(use$value))) return(read(response, FALSE))
  inner <- read(logged[[2]], FALSE)
  if (identical(inner, logged[[2]])) return(read(response, FALSE))
  reading$worked_out[[as.character(inner)]] <- use
  # Inside I(), pysor does not take it for a column, and so says what the geometric means are of.
  if (!is_call(logged[[2]], c("$", "[["))) {
    inner <- call("I", inner)
    reading$labels[[python_text(inner)]] <- text_of(logged[[2]])
  }
  logged[[2]] <- inner
  logged
}

# The call to one of R's logarithms that an expression is, with any base written as a number. Otherwise it is NULL.
logarithm_in <- function(expr, env) {
  if (!is.call(expr) || length(expr) < 2 || !calls_only_rs_own(expr[1], env)) return(NULL)
  if (is_call(expr, c("I", "("))) return(logarithm_in(expr[[2]], env))
  if (is_call(expr[[1]], "::") && identical(expr[[1]][[2]], quote(base))) expr[[1]] <- expr[[1]][[3]]
  if (is_call(expr, LOGARITHMS) && is.language(expr[[2]]) && all(vapply(as.list(expr)[-(1:2)], is.numeric, TRUE))) expr
}

# pysor refuses the response as a covariate of these formulas, but knows it only by its name.
refuse_hidden_response <- function(reading, given) {
  if (!length(reading$labels) || reading$as_sor || length(given$y.formula) < 3) return()
  frame <- reading$frames$data
  response <- given$y.formula[[2]]
  if (is_call(response, "cbind")) response <- response[[2]]
  own <- row_sources(response, frame, environment(given$y.formula))
  if (!length(own)) return()
  rows <- setdiff(which(complete.cases(list2DF(own))), rows_outside(reading, given[["weights"]]))
  for (name in intersect(c("w1.formula", "w2.formula", "dispersion.formula"), formulas_in(given))) {
    formula <- without_dot(given[[name]], reading$given)
    layout <- terms_in_model(formula)
    for (term in parts_of(layout[[length(layout)]])) {
      if (!follows_response(term, own, rows, frame, environment(formula))) next
      problem <- paste0(name, " uses the response (", toString(names(own)), ") as a covariate, in ", text_of(term), ". Take it out.")
      if (name == "dispersion.formula") fail(problem)
      problem <- paste(problem, "It enters the auxiliary model by itself, as hfunc times w2.formula.")
      if (!any(tolower(given[["method"]]) %in% c("ipw", "calibrated", "naive"))) fail(problem)
      caution("ModelWarning", problem, " This fit does not use that model, but its checks may.")
    }
  }
}

# The vectors with a value for each row that an expression reads, such as y and d$y, named by their text.
row_sources <- function(expr, frame, env) {
  is_extract <- is_call(expr, c("$", "[[", "[")) && !any(names_in(expr) %in% names(frame))
  if (is.name(expr) || is_extract) {
    value <- quietly(eval(expr, frame, env))
    return(if (is.atomic(value) && length(value) == nrow(frame)) setNames(list(value), text_of(expr)))
  }
  if (!is.call(expr) || is_call(expr, c("function", "::", ":::"))) return(NULL)
  parts <- if (is_call(expr, "$")) list(expr[[2]]) else unname(as.list(expr)[-1])
  found <- do.call(c, lapply(parts, row_sources, frame, env))
  found[!duplicated(names(found))]
}

ROWS_TRIED <- 20

# Whether a term's value for a row moves with that row's own response. That of a lag does not.
follows_response <- function(term, own, rows, frame, env) {
  sources <- row_sources(term, frame, env)
  is_copy <- function(source) any(vapply(own, same, TRUE, source))
  copies <- Filter(is_copy, sources)
  if (!all(vapply(own, function(part) any(vapply(copies, same, TRUE, part)), TRUE))) return(FALSE)
  value_with <- function(values) quietly(eval(with_values(term, values), frame, env))
  before <- value_with(copies)
  # Steps of the golden ratio reach every visit, however many each subject has.
  for (row in unique(rows[ceiling(length(rows) * (seq_len(ROWS_TRIED) * (sqrt(5) - 1) / 2) %% 1)])) {
    for (end in c(which.min, which.max)) {
      after <- value_with(lapply(copies, function(x) replace(x, row, x[end(rank(x, na.last = "keep"))])))
      if (!is.null(after) && !same(take(after, row), take(before, row))) return(TRUE)
    }
  }
  FALSE
}

# The expression with values in place of the parts that they are named for.
with_values <- function(expr, values) {
  if (text_of(expr) %in% names(values)) return(values[[text_of(expr)]])
  if (!is.call(expr) || is_call(expr, c("function", "$", "::", ":::"))) return(expr)
  as.call(c(expr[[1]], lapply(as.list(expr)[-1], with_values, values)))
}

LEAST_SHARE_UNSEEN <- 0.02

# id %in% girls$id is false for all whom the data lacks, only because girls came from the data. So a part that has one
# value for all of them, and another for some of the sampled, says nothing of the cohort.
looks_up_the_sample <- function(expr, env, data, cohort) {
  inputs <- intersect(names_in(expr), names(data))
  if (!is.call(expr) || is_call(expr, "function") || !length(inputs)) return(FALSE)
  if (any(vapply(as.list(expr)[-1], looks_up_the_sample, TRUE, env, data, cohort))) return(TRUE)
  is_self_contained <- all(names_in(expr) %in% inputs) && calls_only_rs_own(expr, env)
  if (is_self_contained || length(inputs) > 1 || NCOL(data[[inputs]]) > 1) return(FALSE)
  keys <- like(data[[inputs]], cohort[[inputs]], inputs)
  is_unseen <- !is.na(keys) & !keys %in% data[[inputs]]
  if (mean(is_unseen) < LEAST_SHARE_UNSEEN) return(FALSE)
  value <- quietly(eval(expr, setNames(list(keys), inputs), env))
  is.atomic(value) && length(value) == length(keys) && length(unique(value[is_unseen])) == 1 &&
    length(unique(value[!is.na(keys)])) > 1
}
