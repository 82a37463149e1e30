# update(), which has one rule. It runs the call again where it is called, as for any model, except that an argument
# which was written inside a function or with() keeps the value that it had. The rest of this file is for the cases in
# which a name could mean two things.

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
      change <- changed_formula(change, name, before, caller, own_columns(object))
    }
    arguments[setdiff(earlier, name)] <- NULL
    arguments[[name]] <- if (!is.null(change$expr)) change
  }
  if (!evaluate) {
    shown <- lapply(arguments, function(argument) if (is.null(argument$memory)) argument$expr else argument$memory$shown)
    return(as.call(c(object$call[[1]], shown)))
  }
  warn_of_changed_variables(arguments, caller)
  if (!is.null(changes[["data"]]$expr)) {
    refuse_values_of_old_rows(arguments, object$internal$data, changes$data$value())
  } else if (is.null(arguments[["data"]]) && isTRUE(object$internal$is_from_with)) {
    arguments$data <- frame_of_with(object)
  } else if (is.null(arguments[["data"]]) && !is.null(object$internal$memories$y.formula$home)) {
    refuse_possible_columns(changes, object, caller)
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

# The columns that a name would reach. The fit's data also has those that were made from the script's variables.
own_columns <- function(fit) {
  data <- fit$internal$data
  data[!names(data) %in% fit$internal$from_outside]
}

# The frame of with() becomes the data, so that its columns come before any variable of the same name.
frame_of_with <- function(fit) {
  shown <- quote(`(the frame of with)`)
  recalled(list(shown = shown, home = emptyenv(), value = list(fit$internal$data)), emptyenv())
}

# Inside the function that made the fit, a variable may have changed by design, or only because a loop has moved on.
warn_of_changed_variables <- function(arguments, caller) {
  for (name in names(arguments)) {
    memory <- arguments[[name]]$memory
    if (!length(memory$seen) || !encloses(memory$home, caller)) next
    changed <- Filter(function(variable) {
      !identical(variable_in(variable, memory$home), memory$seen[[variable]])
    }, names(memory$seen))
    if (length(changed)) {
      caution("ModelWarning", changed[1], " has changed since the fit, and update() keeps its old value. For the new ",
              "one, give ", name, " = ", text_of(memory$expr), " again.")
    }
  }
}

# A kept vector is in the order of the old rows, which new data need not share.
refuse_values_of_old_rows <- function(arguments, old, new) {
  shared <- intersect(names(old), names(new))
  if (!is.list(new) || (length(shared) && identical(as.list(old)[shared], as.list(new)[shared]))) return()
  for (name in setdiff(names(arguments), c("data", "cohort"))) {
    memory <- arguments[[name]]$memory
    value <- memory$value[[1]]
    kept <- if (inherits(value, "formula")) {
      variables_in(setdiff(names_in(value), names(new)), environment(value))
    } else if (!is.null(memory$variables)) {
      variables_in(setdiff(names_in(memory$found), names(new)), memory$variables)
    } else if (dotted(name) %in% PER_ROW) {
      list(value)
    }
    if (any(vapply(kept, has_rows_of, TRUE, old))) {
      fail("In update(), ", name, " = ", text_of(memory$expr), " keeps values for the rows of the old data. Give ", name,
           " again with the new data, or make it use only columns.")
    }
  }
}

has_rows_of <- function(value, data) is.atomic(value) && NROW(value) == nrow(data)

# With no data, a fit holds only the variables that it used. dplyr and data.table do not show it the other columns.
refuse_possible_columns <- function(changes, fit, caller) {
  data <- fit$internal$data
  for (name in names(changes)) {
    is_formula <- grepl(FORMULAS, dotted(name))
    if (!is_formula && !dotted(name) %in% c(PER_ROW, CONDITIONS, "offset")) next
    env <- if (is.null(changes[[name]]$env)) caller else changes[[name]]$env
    expr <- changes[[name]]$expr
    if (is_formula && !is.null(expr) && !is.null(changes[[name]]$value())) {
      expr <- as_formula(changes[[name]]$value(), name, env, data)
      env <- environment(expr)
    }
    variables <- Filter(is.atomic, variables_in(names_in(expr), env))
    for (variable in names(variables)) {
      value <- variables[[variable]]
      if (is_local(home_of(variable, env)) || identical(value, data[[variable]])) next
      if (variable %in% names(data) || has_rows_of(value, data)) {
        fail("The fit was made in a function with no data, so update() cannot tell whether ", variable, " is your ",
             "global variable or one of that function's. Give data to update().")
      }
    }
  }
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
  updated <- update(before, formula)
  if (is_call(updated[[length(updated)]], c("<", ">", "<=", ">=", "==", "!=", "&", "!"))) {
    fail("R's update() drops the brackets round a comparison, and gives ", text_of(updated), ". Put it in I().")
  }
  environment(updated) <- meanings_in(updated, before, formula, columns)
  new_argument(updated, caller, is_forwarded = TRUE)
}

# The old variables of a formula mean what they meant in the fit, and the new ones what they mean in the change.
meanings_in <- function(updated, before, change, columns) {
  keeps_response <- length(before) == 3 && (length(change) == 2 || "." %in% all.vars(change[[2]]))
  keeps_terms <- "." %in% all.vars(change[[length(change)]])
  kept <- c(if (keeps_response) list(before[[2]]), if (keeps_terms) parts_of(before[[length(before)]]))
  parts <- c(if (length(updated) == 3) list(updated[[2]]), parts_of(updated[[length(updated)]]))
  is_old <- vapply(parts, text_of, "") %in% vapply(kept, text_of, "")
  old <- as.call(c(quote(list), parts[is_old]))
  # A dot inside a call, as in log(.), also brings old names.
  wraps_dot <- function(part) is.call(part) && "." %in% all.vars(part)
  if (any(vapply(parts_of(as.call(c(quote(`+`), as.list(change)[-1]))), wraps_dot, TRUE))) old <- as.call(c(quote(list), kept))
  written <- intersect(all.names(as.call(c(quote(list), parts[!is_old]))), all.names(change))
  now <- snapshot(change, environment(change), c(".", setdiff(all.names(change), written)))
  then <- snapshot(old, environment(before), ".")
  for (name in intersect(names(now), names(then))) {
    if (name %in% names(columns) || isTRUE(all.equal(now[[name]], then[[name]], tolerance = 0))) next
    fail("In update(), ", name, " has one value in the old terms, and another in the new ones. Rename it in the new ",
         "terms, or write the whole formula with no dot.")
  }
  parent.env(now) <- environment(before)
  now
}

# The variables that the operators of a formula join.
parts_of <- function(expr) {
  if (is_call(expr, OPERATORS)) do.call(c, lapply(as.list(expr)[-1], parts_of)) else list(expr)
}
