# A fit's call: as it is shown, and as update() makes it again.

# What update() needs of an argument. The variables of a function are gone or changed later, so their values are kept.
remembered_argument <- function(argument, name, value, found, columns) {
  if (!is.null(argument$memory)) return(argument$memory)
  memory <- list(expr = argument$expr, shown = argument$expr, is_forwarded = argument$is_forwarded)
  if (!is.language(argument$expr) || (!is.null(argument$env) && !is_local(argument$env))) return(memory)
  memory$home <- if (is.null(argument$env)) emptyenv() else argument$env
  if (is.null(found)) {
    memory$value <- list(value)
    is_shown <- inherits(value, "formula") || is_scalar(value)
    memory$shown <- if (is_shown) value else with_local_scalars(argument$expr, argument$env, NULL)
  } else if (name %in% PER_ROW && is.call(found$expr) && !uses_columns(found, columns) && !is_call(argument$expr, "~")) {
    memory$value <- list(own_copy(found$value))
    memory$shown <- if (is_scalar(found$value)) found$value else with_local_scalars(found$expr, found$env, NULL)
  } else {
    memory$variables <- snapshot(found$expr, found$env, names(columns))
    memory$found <- found$expr
    memory$shown <- with_local_scalars(if (is_call(argument$expr, "~")) argument$expr else found$expr, found$env, columns)
  }
  memory
}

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
    if (is_scalar(value)) return(value)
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

update.pysor <- function(object, formula., ..., evaluate = TRUE) {
  caller <- parent.frame()
  written <- names(as.list(substitute(list(...))))[-1]
  if (...length() && (is.null(written) || !all(nzchar(written)))) {
    fail("In update(), name every argument but the new formula.")
  }
  changes <- written_arguments()[written]
  # Abbreviations are spelt out, so that each replaces the argument that it stands for.
  changes <- as.list(match.call(sor, as.call(c(quote(sor), changes))))[-1]
  if (!missing(formula.)) changes$y.formula <- new_argument(formula., caller)
  arguments <- earlier_arguments(object, caller)
  for (name in names(changes)) {
    change <- changes[[name]]
    change$is_forwarded <- TRUE
    earlier <- names(arguments)[key_of(names(arguments)) == key_of(name)]
    if (length(earlier) && grepl(FORMULAS, dotted(name)) && !is.null(change$expr)) {
      before <- if (name == "y.formula") formula(object) else arguments[[earlier]]$value()
      change <- changed_formula(change, name, before, caller, object$internal$data)
    }
    arguments[setdiff(earlier, name)] <- NULL
    arguments[[name]] <- if (!is.null(change$expr)) change
  }
  if (!evaluate) {
    shown <- lapply(arguments, function(argument) if (is.null(argument$memory)) argument$expr else argument$memory$shown)
    return(as.call(c(object$call[[1]], shown)))
  }
  if (!is.null(arguments[["as.SOR"]])) arguments$as.SOR <- arguments$as.SOR$value()
  eval(as.call(c(if (is_call(object$call[[1]], "::")) quote(pysor::sor) else quote(sor), arguments)), topenv())
}

earlier_arguments <- function(fit, caller) {
  in_call <- as.list(fit$call)[-1]
  Map(function(expr, name) {
    memory <- fit$internal$memories[[name]]
    if (!is.null(memory) && identical(memory$shown, expr)) recalled(memory, caller) else new_argument(expr, caller)
  }, in_call, names(in_call))
}

# As for any model, an argument is read again in `caller`. But one that was written in a function keeps its value
# outside that function.
recalled <- function(memory, caller) {
  if (is.null(memory$home) || (!identical(memory$home, emptyenv()) && encloses(memory$home, caller))) {
    return(new_argument(memory$expr, caller, is_forwarded = memory$is_forwarded))
  }
  argument <- if (is.null(memory$value)) {
    new_argument(memory$found, memory$variables, is_forwarded = TRUE)
  } else {
    new_argument(memory$value[[1]], caller, function() memory$value[[1]], is_forwarded = TRUE)
  }
  argument$memory <- memory
  argument
}

# A dot stands for the old terms, whether the change is a formula, text, or a variable that holds either.
changed_formula <- function(change, name, before, caller, columns) {
  formula <- change$value()
  if (is.null(formula) || is.null(before)) return(change)
  formula <- as_formula(formula, name, if (is.null(change$env)) caller else change$env, columns)
  takes_every_column <- name == "calibrate" && identical(formula[[2]], quote(.))
  if (!"." %in% all.vars(formula) || takes_every_column) return(change)
  before <- as_formula(before, name, caller, columns)
  formula <- spelt_out(formula, environment(formula), columns, "I")
  # The new terms mean what they mean here, and the old ones what they meant in the fit.
  variables <- snapshot(formula, environment(formula), ".")
  parent.env(variables) <- environment(before)
  formula <- `environment<-`(update(before, formula), variables)
  if (is_call(formula[[length(formula)]], c("<", ">", "<=", ">=", "==", "!=", "&", "!"))) {
    fail("R's update() drops the brackets round a comparison, and gives ", text_of(formula), ". Put it in I().")
  }
  new_argument(formula, caller, is_forwarded = TRUE)
}
