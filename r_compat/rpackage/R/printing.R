# A fit and its summary, as they print. Every note is Python's own text, or that of a warning that R gave.

# `said` has the warnings that were given during the fit. Departures are shown by their names.
with_notes <- function(fit, said) {
  fit$internal$said <- said <- setdiff(said[!grepl("^Departure [0-9]", said)], fit$internal$noted)
  notes <- vapply(said, function(text) paste(strwrap(paste("Note:", text), 100), collapse = "\n"), "", USE.NAMES = FALSE)
  fit$notes <- c(as.character(fit[["notes"]]), notes)
  if (!is.null(fit$description)) fit$description <- paste(c(fit$description, notes), collapse = "\n\n")
  fit
}

summary.pysor <- function(object, ...) {
  refuse_users_arguments("summary", always = c("dispersion", "correlation", "symbolic.cor"))
  fields <- list(coefs = object$coefs, se.coefs = unname(object$se.coefs),
                 wald.test = unname(object$coefs / object$se.coefs), p = round(p_values(object), 8))
  object$call <- without_environments(object$call)
  others <- c("coefnames", "family", "call", "converged", "departures", "as.SOR", "description", "notes")
  structure(c(fields, unclass(object)[intersect(others, names(object))]), class = c("summary.pysor", "summary.sor"))
}

coef.summary.pysor <- function(object, ...) {
  refuse_users_arguments("coef", harmless = "complete")
  table <- cbind(object$coefs, object$se.coefs, object$wald.test, object$p)
  `dimnames<-`(table, list(object$coefnames, c("Estimates", "Std. Err.", "wald", "p")))
}

# What the printing of a data frame acts on.
OF_PRINTING <- c("digits", "quote", "right", "row.names", "max", "na.print", "print.gap", "width")

print.pysor <- function(x, ...) {
  refuse_users_arguments("print", harmless = OF_PRINTING)
  print(x$call)
  cat("\n Coefficients: \n")
  print(data.frame(t(coef(x)), row.names = "", check.names = FALSE), ...)
  if (x$method == "SOR") print_ending(x) else print_ending(x, paste0(" Estimator:  ", x$method, "    Family:  "))
}

# A call that SOR has no arguments for is described in pysor's own layout, which has room for the design.
print.summary.pysor <- function(x, digits = NULL, ...) {
  refuse_users_arguments("print", harmless = if (is.null(x$description)) OF_PRINTING)
  print(x$call)
  cat("\n")
  if (is.null(x$description)) {
    print(as.data.frame(coef(x)), digits = digits, ...)
    return(print_ending(x))
  }
  writeLines(x$description)
  if (!is.null(digits)) {
    caution("DataWarning", "This summary is Python's text, so digits has no effect. Use print(coef(summary(fit)), digits).")
  }
  invisible(x)
}

print_ending <- function(x, heading = " Reference Distribution:  ") {
  cat("\n", heading, x$family, " \n", sep = "")
  if (!x$converged) cat(" NOT CONVERGED: these estimates are not to be used.\n")
  if (length(x$departures)) {
    whose <- if (x$as.SOR) "These numbers are SOR's, with its departures" else "These numbers are free of SOR's departures"
    writeLines(strwrap(paste0(whose, ": ", paste(x$departures, collapse = "; "), "."), prefix = " "))
  }
  for (note in x[["notes"]]) cat("\n", note, "\n", sep = "")
  invisible(x)
}

print.pysor_report <- function(x, ...) {
  refuse_users_arguments("print")
  writeLines(x$text)
  invisible(x)
}
