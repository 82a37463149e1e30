# Names that a script gives indirectly: by get(), by eval(), as text, or as the columns of with().

# get(v) as the name that v holds, and eval(q) as the expression that q holds. All later steps can then see which
# columns are used. `bracket` keeps an expression with an operator in one piece. `env` is NULL if it is not known.
spelt_out <- function(expr, env, columns, bracket = "(") {
  if (!is.call(expr) || is_call(expr, c("function", "quote", "bquote", "with", "subset", "transform"))) return(expr)
  if (length(expr) == 2 && deparse(expr[[1]])[1] %in% c("get", "get0", "eval", "base::get", "base::get0", "base::eval")) {
    meant <- spelt_out(meaning_of(expr, env, columns), env, columns, bracket)
    has_operator <- is.call(meant) && is.name(meant[[1]]) && make.names(meant[[1]]) != as.character(meant[[1]])
    return(if (has_operator) call(bracket, meant) else meant)
  }
  for (k in seq_along(expr)[-1]) if (is.call(expr[[k]])) expr[[k]] <- spelt_out(expr[[k]], env, columns, bracket)
  expr
}

meaning_of <- function(expr, env, columns) {
  refuse <- function(...) fail("pysor cannot tell what ", text_of(expr), " stands for. ", ...)
  if (is.null(env)) refuse("It came through the dots of a function that has returned. Write the column's name.")
  is_quoted <- is_call(expr[[2]], c("quote", "bquote", "expression"))
  if (!is_quoted && length(shared <- intersect(names_in(expr), names(columns)))) {
    refuse(shared[1], " is a column of the data. If it is also a variable of yours, rename that.")
  }
  value <- tryCatch(eval(expr[[2]], env), error = function(e) refuse(conditionMessage(e)))
  if (!"eval" %in% all.names(expr[[1]])) {
    if (!is.name(value) && !(is_text(value) && nzchar(value))) refuse("Give it one name, as text.")
    return(as.name(value))
  }
  if (is.expression(value)) {
    if (length(value) != 1) refuse("Give it one expression.")
    return(value[[1]])
  }
  if (is.language(value) && !inherits(value, "formula")) value else expr[[2]]
}

is_text <- function(x) is.character(x) && length(x) == 1 && !is.na(x)

spelt_out_argument <- function(argument, name, search) {
  if (!is.call(argument$expr) || !any(c("get", "get0", "eval") %in% all.names(argument$expr))) return(argument)
  env <- if (!is.null(argument$env)) resolved(argument, name, search)$env
  expr <- spelt_out(argument$expr, env, search$columns)
  if (identical(expr, argument$expr)) argument else new_argument(expr, argument$env, is_forwarded = argument$is_forwarded)
}

# Text does not say where it was written. Its names are those of the nearest function of the script's, and not lapply's.
environment_of_text <- function(expr, env, argument, columns) {
  passes_on <- function(frame) isNamespace(parent.env(frame)) && environmentName(parent.env(frame)) %in% c("base", "purrr")
  callers <- Filter(Negate(passes_on), callers_from(env))
  env <- c(callers, globalenv())[[1]]
  for (name in setdiff(names_in(expr), names(columns))) {
    if (is_local(home_of(name, env))) next
    for (frame in Filter(function(frame) exists(name, frame, inherits = FALSE), callers[-1])) {
      if (identical(variable_in(name, frame), variable_in(name, env))) next
      fail(argument, " is text, so pysor cannot tell which ", name, " it means: a function further out has its own. ",
           "Give ", text_of(expr), " without quotes, or use as.formula() where you make the text.")
    }
  }
  env
}

# A frame, the frame that it was called from, and so on up to the script.
callers_from <- function(env) {
  if (!is_local(env)) return(list())
  caller <- caller_of(env)
  c(list(env), if (!identical(caller, env)) callers_from(caller))
}

# A condition that was given as text, as if it had been written without the quotes.
condition_from_text <- function(text, env, name, columns) {
  expr <- if (text %in% names(columns)) as.name(text) else tryCatch(str2lang(text), error = function(e) NULL)
  if (!is.language(expr)) fail(name, " = ", text_of(text), " is neither a column nor a condition in R.")
  new_argument(expr, environment_of_text(expr, env, name, columns), is_forwarded = TRUE)
}

# The columns that with() made into this environment, if it did. with() and mice both hand their frame to eval().
columns_of_with <- function(env) {
  number <- frame_number(env)
  if (is.na(number) || number == 1 || !identical(sys.function(number - 1), eval)) return(NULL)
  frame <- sys.frame(number - 1)$envir
  # The code inside with() may have changed a column.
  if (is.list(frame)) mget(intersect(names(frame), names(env)), env)
}

# A fit that was made inside with() keeps the other columns too, for tables and for means by group.
add_columns_of_with <- function(reading, columns) {
  for (name in setdiff(names(columns), names(reading$frames$data))) {
    column <- plain_column(columns[[name]])
    if (is.atomic(column) && NROW(column) == nrow(reading$given)) reading$frames$data[[name]] <- own_copy(column)
  }
}
