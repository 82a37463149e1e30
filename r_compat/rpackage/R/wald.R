# anova() and drop1(), by pysor's Wald tests.

anova.pysor <- function(object, ..., test = "Wald") {
  fits <- list(object, ...)
  for (k in seq_along(fits)[-1]) {
    if (inherits(fits[[k]], "pysor")) next
    if (isTRUE(nzchar(names(fits)[k]))) fail("anova() has no argument ", names(fits)[k], " for this fit.")
    fail("anova() compares a fit from sor() only with other such fits.")
  }
  check_test(test, object)
  if (length(fits) > 1) return(nested_tests(fits))
  term_tests(object, labels(object$terms), "Wald tests of each term, given all the others")
}

drop1.pysor <- function(object, scope, test = "Wald", ...) {
  refuse_arguments("drop1", ...)
  check_test(test, object)
  if (missing(scope)) {
    scope <- drop.scope(object$terms)
  } else if (!is.character(scope)) {
    scope <- labels(terms(update(formula(object), scope)))
  }
  term_tests(object, scope, "Wald tests of dropping single terms")
}

check_test <- function(test, fit) {
  one_of(test, "test", c("Wald", if (uses_t(fit)) "F" else "Chisq"))
}

term_tests <- function(fit, terms, title) {
  variables <- function(labels) vapply(labels, function(label) {
    paste(sort(rownames(attr(terms(reformulate(label)), "factors"))), collapse = ":")
  }, "")
  places <- match(variables(terms), variables(labels(fit$terms)))
  if (anyNA(places)) fail(terms[is.na(places)][1], " is not a term of the model.")
  of_columns <- attr(design_of(fit), "assign")
  tests <- lapply(places, function(place) wald_test(fit, diag(length(of_columns))[of_columns == place, , drop = FALSE]))
  anova_table(tests, labels(fit$terms)[places], c(title, paste("Model:", text_of(formula(fit)))))
}

# Each row tests a model against the one above it. Only the larger of the two supplies estimates.
nested_tests <- function(fits) {
  tests <- lapply(seq_along(fits)[-1], function(k) {
    pair <- fits[c(k - 1, k)]
    pair <- pair[order(lengths(lapply(pair, coef)))]
    wald_test(pair[[2]], restrictions(pair[[1]], pair[[2]]))
  })
  models <- paste0("Model ", seq_along(fits), ": ", vapply(fits, function(fit) text_of(formula(fit)), ""))
  anova_table(c(list(NULL), tests), seq_along(fits), c("Wald tests of nested models, each in the larger fit", models))
}

# The combinations of the larger model's coefficients that the smaller sets to 0, one in each row.
restrictions <- function(smaller, larger) {
  frames <- lapply(list(smaller, larger), model.frame)
  offsets <- lapply(frames, offset_in)
  differs <- c(
    rows = !identical(row.names(frames[[1]]), row.names(frames[[2]])), responses = !same(frames[[1]][[1]], frames[[2]][[1]]),
    offsets = !same(offsets[[1]], offsets[[2]]), families = smaller$family != larger$family,
    links = smaller$link != larger$link, methods = smaller$method != larger$method
  )
  if (any(differs)) fail("anova() cannot compare these fits, because they have different ", names(which(differs))[1], ".")
  inner <- design_of(smaller)
  outer <- qr(design_of(larger), tol = 1e-12)
  is_nested <- all(colSums(qr.resid(outer, inner)^2) <= 1e-14 * colSums(inner^2))
  if (!is_nested) fail("anova() needs nested models, and neither of these holds the other.")
  if (ncol(inner) == length(larger$coefs)) fail("These fits are of one model, so anova() has nothing to test.")
  # The restrictions are found among the orthonormal columns, where units do not matter.
  within <- qr.qty(outer, inner)[seq_along(larger$coefs), , drop = FALSE]
  beyond <- qr.Q(qr(within, tol = 1e-12), complete = TRUE)[, -seq_len(ncol(inner)), drop = FALSE]
  columns <- qr.R(outer)[, order(outer$pivot)]
  weights <- t(beyond) %*% columns
  # Rounding must not bring in a coefficient that has no standard error.
  weights[abs(weights) < 1e-12 * sqrt(colSums(columns^2))[col(weights)]] <- 0
  weights
}

wald_test <- function(fit, hypothesis) {
  request <- list(weights = for_python(c(t(hypothesis))), count = for_python(nrow(hypothesis)))
  unlist(ask_fit(fit, "a Wald test", "wald_test", request))
}

anova_table <- function(tests, rows, heading) {
  column <- function(name) vapply(tests, function(test) if (name %in% names(test)) test[[name]] else NA_real_, 1)
  table <- data.frame(Df = column("df"), Chisq = column("statistic"), row.names = rows)
  if (any(is.finite(column("df.denominator")))) {
    table <- data.frame(table["Df"], Den.Df = column("df.denominator"))
    table$F <- column("f")
    table$`Pr(>F)` <- column("p.value")
  } else {
    table$`Pr(>Chi)` <- column("p.value")
  }
  structure(table, heading = c(heading, ""), class = c("anova", "data.frame"))
}
