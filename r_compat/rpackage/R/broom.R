# What broom, and the packages that build on it, ask of a model.

as_tibble <- function(table) {
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}

tidy.pysor <- function(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...) {
  # Every coefficient is a fixed effect.
  refuse_users_arguments("tidy", harmless = if (identical(list(...)[["effects"]], "fixed")) "effects")
  errors <- unname(x$se.coefs)
  table <- data.frame(term = x$coefnames, estimate = x$coefs, std.error = errors, statistic = x$coefs / errors,
                      p.value = p_values(x))
  if (uses_t(x)) table$df <- x$df
  if (conf.int) table[c("conf.low", "conf.high")] <- unname(confint(x, level = conf.level))
  if (exponentiate) {
    require_ratios(x)
    ratios <- intersect(c("estimate", "conf.low", "conf.high"), names(table))
    table[ratios] <- exp(table[ratios])
  }
  as_tibble(table)
}

# Under any other link it depends on whether the response is a logarithm, which Python judges.
require_ratios <- function(fit) {
  if (fit$link %in% c("log", "logit", "cloglog")) return(invisible())
  ask_fit(fit, "exponentiate = TRUE", "table", for_python_by_name(list(name = "tidy", exponentiate = TRUE)))
  invisible()
}

glance.pysor <- function(x, ...) {
  refuse_users_arguments("glance")
  one <- function(values) if (length(values) == 1) values else NA_real_
  as_tibble(data.frame(method = x$method, family = x$family, alpha = one(x$alpha), dispersion = one(x$dispersion),
                       converged = x$converged, n.clusters = x$n.clusters, df.residual = df.residual(x), nobs = nobs(x)))
}

augment.pysor <- function(x, data = model.frame(x), newdata = NULL, type.predict = c("link", "response"),
                          type.residuals = c("pearson", "working", "response"), se_fit = FALSE,
                          interval = c("none", "confidence"), conf.level = 0.95, ...) {
  refuse_arguments("augment", ...)
  table <- plain_frame(if (is.null(newdata)) data else newdata, "data")
  rows <- if (is.null(newdata)) rows_of_fit(x, table) else seq_len(nrow(table))
  if (!identical(row.names(table), as.character(seq_len(nrow(table))))) {
    table <- list2DF(list(.rownames = row.names(table))) |> with_columns(table)
  }
  type <- one_of(type.predict, "type.predict", c("link", "response"))
  predicted <- predict(x, newdata, type, se.fit = TRUE, interval = "confidence", level = conf.level)
  table$.fitted <- unname(predicted$fit[rows, "fit"])
  if (one_of(interval, "interval", c("none", "confidence")) == "confidence") {
    table$.lower <- unname(predicted$fit[rows, "lwr"])
    table$.upper <- unname(predicted$fit[rows, "upr"])
  }
  if (se_fit) table$.se.fit <- unname(predicted$se.fit[rows])
  if (is.null(newdata)) table$.resid <- unname(residuals(x, one_of(type.residuals, "type.residuals", RESIDUALS))[rows])
  as_tibble(table)
}

with_columns <- function(table, others) {
  for (name in names(others)) table[[name]] <- others[[name]]
  table
}

# The place in the fit's data of each row of `table`, which must be that data or its fitted rows.
rows_of_fit <- function(fit, table) {
  data <- fit$internal$data
  rows <- if (nrow(table) == nrow(data)) seq_len(nrow(data)) else fitted_rows(fit, "augment()")
  shared <- intersect(intersect(all.vars(fit$terms), names(data)), names(table))
  is_same <- nrow(table) == length(rows) &&
    all(vapply(shared, function(name) same(table[[name]], take(data[[name]], rows)), TRUE))
  if (!is_same) fail("In augment(), data must be the rows of the fit, in their order. Give other rows as newdata.")
  rows
}
