# Where a call's arguments were written, and what their names mean there.

# The arguments that the function of `frame` was given, by the names that the call uses.
written_arguments <- function(frame = parent.frame()) {
  made <- call_of(frame)
  in_dots <- made$arguments[["..."]]
  if (length(in_dots) && (is.null(names(in_dots)) || !all(nzchar(names(in_dots))))) {
    fail("Only SOR's sixteen arguments can be given by position. Name the rest.")
  }
  named <- Filter(function(name) !eval(call("missing", as.name(name)), frame), setdiff(names(made$arguments), "..."))
  arguments <- lapply(setNames(nm = named), function(name) {
    expr <- eval(call("substitute", as.name(name)), frame)
    traced_argument(made$arguments[[name]], made$caller, expr, function() get(name, frame))
  })
  for (k in seq_along(in_dots)) local({
    place <- k
    expr <- eval(quote(substitute(list(...))), frame)[[place + 1]]
    argument <- traced_argument(in_dots[[place]], made$caller, expr, function() eval(call("...elt", place), frame))
    arguments <<- c(arguments, setNames(list(argument), names(in_dots)[place]))
  })
  arguments
}

# `env` is where the argument was written, or NULL if that cannot be told. `is_forwarded` says that it came by way of
# another function, so that the formula's environment has no prior claim to its names.
new_argument <- function(expr, env, value = function() eval(expr, env), is_forwarded = FALSE) {
  structure(list(expr = expr, env = env, value = value, is_forwarded = is_forwarded), class = "pysor_argument")
}

traced_argument <- function(in_call, caller, expr, value) {
  if (inherits(expr, "pysor_argument")) return(expr)
  origin <- origin_of(in_call, caller)
  if (is_dots_element(expr) && !is.null(origin)) expr <- origin$expr
  new_argument(expr, if (identical(origin$expr, expr)) origin$env, value, is_dots_element(in_call))
}

is_dots_element <- function(expr) is.name(expr) && grepl("^[.][.][0-9]+$", as.character(expr))

# match.call() writes ..2 for what came through dots. This follows it back to the call in which it was written.
origin_of <- function(expr, env) {
  if (!is_dots_element(expr)) return(list(expr = expr, env = env))
  outer <- call_of(home_of("...", env))
  place <- as.integer(substring(as.character(expr), 3))
  if (place <= length(outer$arguments[["..."]])) origin_of(outer$arguments[["..."]][[place]], outer$caller)
}

# The call that made a frame, and the frame that it was made from. It is NULL once the function has returned.
call_of <- function(frame) {
  caller <- caller_of(frame)
  if (is.null(caller)) return(NULL)
  number <- frame_number(frame)
  matched <- match.call(sys.function(number), sys.call(number), expand.dots = FALSE, envir = caller)
  list(arguments = as.list(matched)[-1], caller = caller)
}

frame_number <- function(frame) Position(function(other) identical(other, frame), sys.frames())

caller_of <- function(frame) {
  number <- frame_number(frame)
  if (is.na(number) || is.primitive(sys.function(number))) return(NULL)
  parent <- sys.parents()[number]
  if (parent < number) sys.frame(parent) else do.call(parent.frame, list(), envir = frame)
}

# The frame of the latest call to any of these functions of another package, if one is running.
running <- function(package, names) {
  if (!isNamespaceLoaded(package)) return(NULL)
  functions <- mget(names, asNamespace(package), ifnotfound = list(NULL))
  for (number in rev(seq_len(sys.nframe()))) {
    if (any(vapply(functions, identical, TRUE, sys.function(number)))) return(sys.frame(number))
  }
}

home_of <- function(name, env) {
  while (!is.null(env) && !identical(env, emptyenv())) {
    if (exists(name, env, inherits = FALSE)) return(env)
    env <- parent.env(env)
  }
}

encloses <- function(outer, env) {
  while (!identical(env, outer) && !identical(env, emptyenv())) env <- parent.env(env)
  identical(env, outer)
}

# Whether an environment is a function's frame or the like, and so out of the user's reach later.
is_local <- function(env) !is.null(env) && !encloses(env, globalenv()) && !isNamespace(env)

# It is NULL also for an argument that is missing, or that cannot be worked out.
variable_in <- function(name, env) tryCatch(get0(name, env), error = function(e) NULL)

# Where names are sought: in the columns, and then in `env`, which is the formula's. `source` is data that was given
# as an environment.
new_search <- function(columns, env, source = NULL) list(columns = columns, env = env, source = source)

search_in_fit <- function(fit) new_search(fit$internal$data, environment(fit$terms))

# The argument, with an environment in which each of its names has the value that it is to have.
resolved <- function(argument, name, search) {
  if (!is.language(argument$expr)) return(argument)
  variables <- setdiff(names_in(argument$expr), names(search$columns))
  if (is.null(argument$env)) return(untraced(argument, name, search, variables))
  taken <- Filter(function(variable) is_from_formula(variable, argument, name, search), variables)
  for (called in setdiff(all.names(argument$expr), all.vars(argument$expr))) {
    if (!exists(called, argument$env) && exists(called, search$env)) taken <- c(taken, called)
  }
  if (!length(taken)) return(argument)
  env <- list2env(mget(taken, search$env, inherits = TRUE), parent = argument$env)
  new_argument(argument$expr, env, is_forwarded = argument$is_forwarded)
}

# As for glm, a name is the formula's. But a function's variable is never hidden by one from further out.
is_from_formula <- function(variable, argument, name, search) {
  if (!is.null(search$source) && exists(variable, search$source, inherits = FALSE)) return(TRUE)
  of_formula <- home_of(variable, search$env)
  of_call <- home_of(variable, argument$env)
  if (is.null(of_formula) || is.null(of_call)) return(!is.null(of_formula))
  if (encloses(of_formula, of_call) || !is_local(of_formula)) return(FALSE)
  by_formula <- variable_in(variable, of_formula)
  by_call <- variable_in(variable, of_call)
  if (is.null(by_formula) || is.function(by_formula) || identical(by_formula, by_call)) return(FALSE)
  if (is.function(by_call)) return(TRUE)
  if (argument$is_forwarded) return(FALSE)
  caution("DataWarning", "In ", name, " = ", text_of(argument$expr), ", ", variable, " is taken from where the formula ",
          "was made, as glm takes it. It has another value where the call was made. Rename one of the two.")
  TRUE
}

# The dots of a function that has returned still give their values, but no longer say where they were written.
untraced <- function(argument, name, search, variables) {
  argument$env <- search$env
  argument$is_untraced <- TRUE
  variables <- Filter(function(variable) !exists(variable, baseenv()), variables)
  if (length(variables) && uses_columns(argument, search$columns)) {
    caution("DataWarning", name, " = ", text_of(argument$expr), " came through the dots of a function that has ",
            "returned, so ", variables[1], " is taken from where the formula was made. Give a column of data instead.")
  }
  argument
}

uses_columns <- function(argument, columns) any(names_in(argument$expr) %in% names(columns))

is_column <- function(expr, columns) is.name(expr) && as.character(expr) %in% names(columns)

# The argument's value with the columns first, or the error that it gives.
attempted <- function(argument, columns) {
  # A call can reach a column without naming it.
  may_use_columns <- uses_columns(argument, columns) || (is.call(argument$expr) && !isTRUE(argument$is_untraced))
  tryCatch(if (may_use_columns) eval(argument$expr, columns, argument$env) else argument$value(), error = identity)
}

# survey writes ~clinic for a column. This takes such a formula's right side for the argument.
without_tilde <- function(formula, name) {
  expr <- formula[[length(formula)]]
  if (length(formula) == 3 || (name %in% c("id", "cluster", "waves") && is_call(expr, c("+", ":", "*", "/")))) {
    fail(name, " = ", text_of(formula), " must name one column, as in ", name, " = ~", c(all.vars(expr), "x")[1], ".")
  }
  new_argument(expr, environment(formula))
}

# An argument as a list of its `expr`, its `env` and its `value` on the columns. The value may be an error.
# `from_text` is the argument without its quotes, if it was a condition in text.
evaluated <- function(argument, name, search) {
  argument <- spelt_out_argument(argument, name, search)
  written_in <- argument$env
  if (is_call(argument$expr, "~")) {
    value <- argument$value()
  } else {
    argument <- resolved(argument, name, search)
    value <- attempted(argument, search$columns)
  }
  if (inherits(value, "formula")) return(evaluated(without_tilde(value, name), name, search))
  if (name %in% c(CONDITIONS, "where") && is_text(value) && !uses_columns(argument, search$columns)) {
    argument <- condition_from_text(value, if (is.null(written_in)) search$env else written_in, name, search$columns)
    return(c(evaluated(argument, name, search), list(from_text = argument)))
  }
  list(expr = argument$expr, env = argument$env, value = value)
}

# SOR seeks the ratio among the script's variables. Only where it would find nothing of use are the columns tried.
evaluated_ratio <- function(argument, name, search, as_sor) {
  env <- if (is.null(argument$env)) search$env else argument$env
  columns <- intersect(names_in(argument$expr), names(search$columns))
  of_packages <- Filter(function(column) is_package_constant(column, env), columns)
  if (length(of_packages) && as_sor) {
    caution("DataWarning", "In ", name, ", ", of_packages[1], " is R's own constant, as SOR takes it, and not your ",
            "column. For the column, write it as in d$", of_packages[1], ".")
  } else if (length(of_packages)) {
    of_user <- Filter(function(column) is.numeric(variable_in(column, env)), setdiff(columns, of_packages))
    search$columns <- search$columns[setdiff(names(search$columns), of_user)]
    return(evaluated(argument, name, search))
  }
  in_source <- !is.null(search$source) && any(names_in(argument$expr) %in% names(search$source))
  value <- if (!in_source) tryCatch(argument$value(), error = identity)
  is_unusable <- inherits(value, c("error", "formula")) || is_not_a_column(value)
  if (in_source || is_unusable) return(evaluated(argument, name, search))
  list(expr = argument$expr, env = argument$env, value = value)
}

# Whether a name reaches a number that is R's and not the script's, as pi does.
is_package_constant <- function(name, env) {
  home <- home_of(name, env)
  !is.null(home) && grepl("^base$|^package:", environmentName(home)) && is.atomic(variable_in(name, home))
}

# Whether a value is a function, a list of results or the like. A frame of one column stands for that column.
is_not_a_column <- function(value) {
  if (is.list(value) && length(value) == 1 && !is.null(names(value))) value <- value[[1]]
  !is.null(value) && !is.atomic(value) && !inherits(value, "POSIXlt")
}

# An argument with a value for each row, as a column's name or as the values. `found` is what evaluated() gave.
per_row <- function(found, name, columns) {
  value <- found$value
  written <- function() paste(name, "=", text_of(found$expr))
  problem <- if (inherits(value, "error")) conditionMessage(value) else if (is.function(value)) "it is a function."
  if (!is.null(problem)) fail(written(), " is neither a column of data nor a variable: ", problem)
  if (is_column(found$expr, columns) && identical(value, columns[[as.character(found$expr)]])) {
    return(as.character(found$expr))
  }
  if (name != "sampling" && is_not_a_column(value)) {
    fail(written(), " must be a column of data or a vector, but its class is ", class(value)[1], ".")
  }
  if (is.null(value) && name == "pi1.pi0.ratio") fail(written(), " is NULL. Check its spelling.")
  if (is.null(value) && is_call(found$expr, c("$", "[["))) {
    caution("DataWarning", written(), " is NULL, so the fit has no ", name, ". Check its spelling.")
  }
  if (is.data.frame(value) && length(value) == 1 && name != "sampling") value[[1]] else value
}

# An argument of the calling function, which takes a fit, as evaluated() gives it on that fit's data.
evaluated_in_fit <- function(fit, name, frame = parent.frame()) {
  made <- call_of(frame)
  if (eval(call("missing", as.name(name)), frame)) return(list())
  expr <- eval(call("substitute", as.name(name)), frame)
  argument <- traced_argument(made$arguments[[name]], made$caller, expr, function() get(name, frame))
  argument$is_forwarded <- TRUE
  evaluated(argument, name, search_in_fit(fit))
}

# Python's names have underscores where R's have dots, and either is taken.
dotted <- function(names) chartr("_", ".", names)

further_arguments <- function(...) {
  given <- list(...)
  if (length(given) && (is.null(names(given)) || !all(nzchar(names(given))))) fail("Name every further argument.")
  setNames(given, dotted(names(given)))
}

one_of <- function(given, name, choices) {
  place <- if (identical(given, choices)) 1 else if (is.character(given) && length(given) == 1) pmatch(given, choices)
  if (!length(place) || is.na(place)) {
    fail(name, " = ", text_of(given), " is not available. Choose from: ", paste(choices, collapse = ", "), ".")
  }
  choices[place]
}
