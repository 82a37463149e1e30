# A fit's call: as it is shown, and as it is remembered for update().

# What update() needs of an argument. The variables of a function are gone or changed later, so their values are kept.
remembered_argument <- function(argument, name, value, found, columns, data) {
  if (!is.null(argument$memory)) return(argument$memory)
  memory <- list(expr = argument$expr, shown = argument$expr, is_forwarded = argument$is_forwarded)
  if (!is.language(argument$expr) || (!is.null(argument$env) && !is_local(argument$env))) return(memory)
  memory$home <- if (is.null(argument$env)) emptyenv() else argument$env
  if (!is.null(argument$env)) {
    is_read_in_data <- !is.null(found) || is_call(argument$expr, "~")
    memory$seen <- variables_in(setdiff(names_in(argument$expr), if (is_read_in_data) names(c(columns, data))), argument$env)
  }
  if (is.null(found)) {
    memory$value <- list(as_it_is_now(value, data))
    if (is.atomic(value)) value <- memory$value[[1]]
    is_shown <- inherits(value, "formula") || is_scalar(value)
    memory$shown <- if (is_shown) value else with_local_scalars(argument$expr, argument$env, NULL)
  } else if (name %in% PER_ROW && is.call(found$expr) && !uses_columns(found, columns) && !is_call(argument$expr, "~")) {
    memory$value <- list(own_copy(found$value))
    memory$shown <- if (is_scalar(found$value)) memory$value[[1]] else with_local_scalars(found$expr, found$env, NULL)
  } else {
    memory$variables <- snapshot(found$expr, found$env, names(columns))
    memory$found <- found$expr
    memory$shown <- with_local_scalars(if (is_call(argument$expr, "~")) argument$expr else found$expr, found$env, columns)
  }
  memory
}

# A formula or a function would otherwise follow the variables that it names.
as_it_is_now <- function(value, data) {
  if (is.function(value)) return(detached(value))
  if (is.atomic(value)) return(own_copy(value))
  if (inherits(value, "formula")) fixed_formula(value, data) else value
}

variables_in <- function(names, env) Filter(Negate(is.null), lapply(setNames(nm = names), variable_in, env))

# Text that is read in a function may name that function's variables, so it is remembered as an expression is.
in_place_of_text <- function(argument, expr, env) {
  if (is_local(env) && is.null(argument$memory)) new_argument(expr, env, is_forwarded = TRUE) else argument
}

# A call that names a function's variables would find others, or none, if it were run elsewhere. So its model is a
# formula whose environment has the memories.
with_way_back <- function(memories, formula) {
  if (all(vapply(memories, function(memory) is.null(memory$home), TRUE))) return(memories)
  environment(formula) <- new.env(parent = environment(formula))
  place <- match("y.formula", dotted(names(memories)))
  memories[[place]]$shown <- formula
  environment(formula)$.memories <- memories
  memories
}

# The arguments of a fit's own call, if that is the call that is being run.
as_first_made <- function(arguments, caller) {
  model <- arguments[["y.formula"]]$expr
  memories <- if (inherits(model, "formula") && !is.null(environment(model))) environment(model)[[".memories"]]
  for (name in intersect(names(memories), names(arguments))) {
    if (!arguments[[name]]$is_forwarded && identical(memories[[name]]$shown, arguments[[name]]$expr)) {
      arguments[[name]] <- recalled(memories[[name]], caller)
    }
  }
  arguments
}

is_scalar <- function(x) is.atomic(x) && length(x) == 1 && is.null(attributes(x))

# age < k as age < 7, where k is a function's variable.
with_local_scalars <- function(expr, env, columns) {
  if (is.name(expr) && nzchar(as.character(expr)) && !is_column(expr, columns)) {
    value <- if (is_local(home_of(as.character(expr), env))) variable_in(as.character(expr), env)
    if (is_scalar(value)) return(own_copy(value))
  }
  if (!is.call(expr) || is_call(expr, c("function", "$", "@", "::", ":::", "with", "subset", "transform"))) return(expr)
  for (k in seq_along(expr)[-1]) {
    if (is.language(expr[[k]]) && !identical(expr[[k]], quote(expr = ))) {
      expr[[k]] <- with_local_scalars(expr[[k]], env, columns)
    }
  }
  expr
}

# lapply calls sor by the name FUN, and do.call by no name.
shown_call <- function(called_as, memories) {
  if (!identical(called_as, quote(sor)) && !is_call(called_as, "::")) {
    called_as <- if (identical(get0("sor", globalenv()), sor)) quote(sor) else quote(pysor::sor)
  }
  as.call(c(called_as, lapply(memories, function(memory) memory$shown)))
}

# A formula would bring its environment, and with it the data.
without_environments <- function(call) {
  as.call(lapply(as.list(call), function(part) if (inherits(part, "formula")) as.call(as.list(part)) else part))
}

# Spellings of one argument, such as CORSTR and corstr, have the same key.
key_of <- function(names) tolower(dotted(names))

# An argument that was written in a function keeps its value. Any other is read again in `caller`, as for any model.
recalled <- function(memory, caller) {
  if (is.null(memory$home)) return(new_argument(memory$expr, caller, is_forwarded = memory$is_forwarded))
  argument <- if (is.null(memory$value)) {
    new_argument(memory$found, memory$variables, is_forwarded = TRUE)
  } else {
    new_argument(memory$value[[1]], caller, function() memory$value[[1]], is_forwarded = TRUE)
  }
  argument$memory <- memory
  argument
}
