# What pysor does with a fit that SOR does not.

check <- function(fit, pi0 = NULL, ...) {
  python_fit(fit, "check()")
  found <- evaluated_in_fit(fit, "pi0")
  pi0 <- per_row(found, "pi0", fit$internal$data)
  reply <- ask_fit(fit, "check()", "check", for_python_by_name(c(list(pi0 = pi0), further_arguments(...))))
  written <- with_local_scalars(found$expr, found$env, fit$internal$data)
  reply$recommended <- recommended_fit(fit, reply$recommended, reply$changes, pi0, written)
  python_call <- regexpr("(?s)(?<=Recommended: )sor\\(.*?(?=\n\n)", reply$text, perl = TRUE)
  regmatches(reply$text, python_call) <- paste(deparse(reply$recommended$call), collapse = "\n")
  structure(reply[names(reply) != "changes"], class = "pysor_report")
}

# The recommended fit, with an R call and a request that give it again. `changes` holds the arguments that differ.
recommended_fit <- function(fit, reply, changes, pi0, written) {
  kept <- list2env(as.list(fit$internal), parent = topenv())
  call <- as.list(fit$call)
  changes <- lapply(changes, function(change) {
    if (is.null(change$bytes)) change$value else utf8(rawToChar(as.raw(change$bytes)))
  })
  # The link may have been part of the family that is replaced.
  if (!is.null(changes[["family"]])) changes$link <- reply$link
  for (name in names(changes)) {
    call <- call[key_of(names(call)) != key_of(name)]
    call[[if (name == "last.wave") "last_wave" else name]] <- change_in_r(changes[[name]], name, fit)
  }
  if (!reply$method %in% c("IPW", "smoothed")) {
    call$pi0 <- NULL
    changes["pi0"] <- list(NULL)
  } else if (!is.null(pi0)) {
    call$pi0 <- written
    changes$pi0 <- pi0
  }
  kept$request <- changed_request(kept$request, changes)
  with_notes(new_fit(reply, as.call(call), fit$terms, kept), as.character(kept$said))
}

change_in_r <- function(value, name, fit) {
  if (!is.character(value)) return(value)
  labels <- fit$internal$labels
  stand_ins <- names(labels)[order(-nchar(as.character(names(labels))))]
  for (stand_in in stand_ins) value <- gsub(stand_in, labels[[stand_in]], value, fixed = TRUE)
  if (!grepl(FORMULAS, name)) return(value)
  formula <- str2lang(value)
  # Its terms come from the model, and mean what they mean there.
  uses_script <- any(all.names(formula) %in% names(environment(fit$terms)))
  if (uses_script) eval(formula, environment(fit$terms)) else formula
}

sensitivity <- function(fit, multiples = NULL, where = NULL, ...) {
  python_fit(fit, "sensitivity()")
  arguments <- c(list(multiples = multiples), further_arguments(...))
  found <- evaluated_in_fit(fit, "where")
  arguments$where <- rows_where(fit, found)
  reply <- ask_fit(fit, "sensitivity()", "sensitivity", for_python_by_name(arguments))
  structure(reply, class = "pysor_report")
}

rows_where <- function(fit, found) {
  use <- condition_use(found, "where", "data", fit$internal$data)
  if (!is.null(use)) value_of(use, fit$internal$data)
}

row_weights <- function(fit) {
  weights <- ask_fit(fit, "row_weights()", "table", list(name = for_python("row_weights")))
  warn_of_unknown_strata(fit, "row_weights()")
  weights
}

dropout_table <- function(fit, level = 0.95) model_table(fit, "dropout_table", level)

nonresponse_table <- function(fit, level = 0.95) model_table(fit, "nonresponse_table", level)

missed_table <- function(fit, level = 0.95) model_table(fit, "missed_table", level)

model_table <- function(fit, name, level) {
  ask_fit(fit, paste0(name, "()"), "table", for_python_by_name(list(name = name, level = level)))
}
