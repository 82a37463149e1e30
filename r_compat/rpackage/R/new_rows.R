# A formula's variable on rows that were not in the fit.

# New values as the kind of column that the old ones are: with their levels, their units or their labels.
like <- function(old, new, name) {
  old <- plain_column(old)
  if (is.factor(new)) new <- as.character(new)
  # emmeans gives a date's mean as a bare number.
  if (inherits(old, c("Date", "POSIXct")) && is.numeric(new) && !is.object(new)) {
    new <- structure(as.vector(new), class = setdiff(class(old), "IDate"), tzone = attr(old, "tzone"))
  }
  if (inherits(old, "IDate")) old <- structure(as.double(old), class = "Date")
  if (is.factor(old)) {
    unseen <- setdiff(as.character(new[!is.na(new)]), levels(old))
    if (length(unseen)) fail(name, " has the level '", unseen[1], "', which was not in the fitted data.")
    new <- as.character(new)
  } else if (is.character(new) && !is.character(old) && !inherits(old, "Date")) {
    fail(name, " is text or a factor in the new data, but was not in the fit.")
  }
  if (NCOL(old) > 1) return(new)
  # Labelled integers cannot hold a value between two codes, such as a mean.
  if (inherits(old, "haven_labelled") && is.numeric(unclass(old))) return(labelled_like(old, new))
  column <- c(old)[rep(NA_integer_, NROW(new))]
  column[] <- if (is.logical(old) && all(new %in% c(0, 1, NA))) as.logical(new) else new
  column
}

labelled_like <- function(old, codes) {
  labels <- attr(old, "labels", exact = TRUE)
  if (!is.null(labels)) storage.mode(labels) <- "double"
  structure(as.double(unclass(codes)), labels = labels, class = c("haven_labelled", "vctrs_vctr", "double"))
}

conformed <- function(old, new) {
  for (name in names(old)) {
    if (!name %in% names(new)) fail("The new data has no column ", name, ".")
    new[[name]] <- like(old[[name]], new[[name]], name)
  }
  new[names(old)]
}

stacked <- function(top, bottom) {
  Map(function(a, b) if (NCOL(a) > 1) rbind(a, b) else c(a, b), top, bottom)
}

# The expression with its knots, means and other summaries fixed at those of `frame`.
frozen <- function(expr, frame, env) {
  if (!is.call(expr) || is_call(expr, c("function", "~")) || !any(names_in(expr) %in% names(frame))) return(expr)
  value <- tryCatch(suppressWarnings(eval(expr, frame, env)), error = function(e) NULL)
  if (is.null(value) || !is.atomic(value)) return(expr)
  if (NROW(value) != nrow(frame)) return(value)
  for (k in seq_along(expr)[-1]) if (is.call(expr[[k]])) expr[[k]] <- frozen(expr[[k]], frame, env)
  makepredictcall(value, expr)
}

# The new rows go in with the old, so that a list of levels is that of the fit. They go in both before and after, which
# shows up a lag, a running total or a mean that is hidden in a function.
on_new_rows <- function(use, old, new) {
  old <- plain_frame(old[intersect(names_in(use$expr), names(old))], "data")
  new <- conformed(old, new)
  use$expr <- frozen(use$expr, old, use$env)
  fitted <- suppressWarnings(value_of(use, old))
  after <- value_of(use, stacked(old, new))
  before <- suppressWarnings(value_of(use, stacked(new, old)))
  n <- nrow(old)
  m <- nrow(new)
  if (NROW(after) != n + m || !same(take(after, seq_len(n)), fitted) || !same(take(before, m + seq_len(n)), fitted) ||
      !same(take(before, seq_len(m)), take(after, n + seq_len(m)))) {
    fail("The value of ", text_of(use$expr), " for a row does not depend on that row alone, so it cannot be worked ",
         "out for new rows. Make it a column of the data instead.")
  }
  take(after, n + seq_len(m))
}

# The fit cannot copy all that a term may reach, such as an environment. So the term must still give what was fitted.
refuse_changed_term <- function(use, data) {
  if (is.null(use[["value"]]) || same(suppressWarnings(value_of(use, data)), use$value)) return()
  fail(text_of(use$expr), " no longer gives the values that were fitted, so something that it uses has changed since ",
       "the fit, or is random. Put that back as it was, or make the term a column of data and fit again.")
}

# A function with its own copy of the script's variables and functions that it uses, so that a fit stays as it was.
detached <- function(f, within = list()) {
  if (is.primitive(f) || isNamespace(environment(f)) || any(vapply(within, identical, TRUE, f))) return(f)
  defaults <- as.call(c(as.name("list"), formals(f)))
  environment(f) <- snapshot(call("{", defaults, body(f)), environment(f), names(formals(f)), c(within, f))
  f
}

snapshot <- function(expr, env, skipped, within = list()) {
  copy <- new.env(parent = env)
  for (name in setdiff(all.names(expr), c(skipped, "..."))) {
    value <- variable_in(name, env)
    if (is.function(value)) {
      if (!is.primitive(value) && !isNamespace(environment(value))) copy[[name]] <- detached(value, within)
    } else if (!is.null(value)) {
      copy[[name]] <- lasting_copy(value)
    }
  }
  copy
}

# An environment changes in place, and so does data.table's .BY, which is a list of single values.
lasting_copy <- function(x, within = list()) {
  if (is.list(x) && !is.object(x) && all(lengths(x) == 1)) {
    x[] <- lapply(x, lasting_copy, within)
    return(x)
  }
  is_plain <- is.environment(x) && (!is.object(x) || inherits(x, "R6")) && !nzchar(environmentName(x))
  if (!is_plain || any(vapply(within, identical, TRUE, x))) return(own_copy(x))
  members <- lapply(setNames(nm = setdiff(names(x), "...")), variable_in, x)
  # Only single values are copied in turn, since large ones are shared until they are changed.
  is_single <- vapply(members, function(member) is.environment(member) || length(member) == 1, TRUE)
  members[is_single] <- lapply(members[is_single], lasting_copy, c(within, x))
  `attributes<-`(list2env(members, parent = parent.env(x)), attributes(x))
}
