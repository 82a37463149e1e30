# Conditions on the rows, as text for pysor. `found` is what evaluated() gave for the argument.

# The use of a condition, which may be an expression or the text of one. It is NULL if there is no condition.
condition_use <- function(found, argument, home, columns) {
  use <- list(expr = found$expr, env = found$env, home = home, argument = argument, is_term = FALSE)
  value <- found$value
  if (inherits(value, "error")) {
    fail("In ", argument, ", R could not work out ", text_of(use$expr), ": ", conditionMessage(value))
  }
  if (is.null(value) && is_call(use$expr, c("$", "[["))) {
    fail(argument, " = ", text_of(use$expr), " is NULL. Check its spelling.")
  }
  if (is.null(value)) return(NULL)
  # TRUE is a wrapper's default. But a comparison that gives one value, as with && for &, is a slip.
  is_chosen <- !is.call(use$expr) || is_call(use$expr, c("if", "switch", "$", "[["))
  if (argument == "subset" && isTRUE(value) && is_chosen) return(NULL)
  has_row_numbers <- argument == "subset" && is_row_numbers(value, nrow(columns))
  if (has_row_numbers) value <- rows_numbered(value, nrow(columns))
  if (is_text(value)) {
    use[c("expr", "env")] <- condition_from_text(value, use$env, argument, columns)[c("expr", "env")]
    use$expr <- spelt_out(use$expr, use$env, columns)
  } else if (has_row_numbers || !is.language(use$expr) || !identical(attempted_again(use, columns), value)) {
    # It is no condition, is random, or was written where it cannot be read again, so its first value stands.
    use$expr <- as.name(paste0("(", argument, ")"))
    use$env <- list2env(setNames(list(value), as.character(use$expr)), parent = baseenv())
  }
  use
}

# A 0 or a 1 for each row is a condition.
is_row_numbers <- function(value, count) is.numeric(value) && !(length(value) == count && all(value %in% c(0, 1, NA)))

rows_numbered <- function(numbers, count) {
  if (!all(numbers %in% seq_len(count)) && !all(-numbers %in% seq_len(count))) {
    fail("subset must be a condition, or row numbers from 1 to ", count, ". To leave rows out, make all the numbers negative.")
  }
  if (anyDuplicated(numbers) && numbers[1] > 0) {
    fail("subset has the row number ", numbers[anyDuplicated(numbers)], " more than once, and a row can be fitted only ",
         "once. If these are codes, write a condition, as in subset = group == 1.")
  }
  replace(logical(count), numbers, TRUE)
}

attempted_again <- function(use, columns) {
  tryCatch(suppressWarnings(eval(use$expr, columns, use$env)), error = identity)
}

subset_text <- function(reading, found, given) {
  use <- condition_use(found, "subset", "data", reading$given)
  if (is.null(use)) return(NULL)
  expr <- condition_in_parts(reading, use, found)
  reading$outside <- which(suppressWarnings(value_of(use, reading$frames$data)) %in% 0)
  if (identical(expr, use$expr) && !identical(expr, quote(`(subset)`))) return(python_text(expr))
  label <- text_of(if (is.language(found$expr) && identical(use$expr, quote(`(subset)`))) found$expr else use$expr)
  outcomes <- unlist(lapply(given[intersect(c("y.formula", "w1.formula"), formulas_in(given))], function(formula) {
    if (length(formula) == 3) all.vars(formula[[2]])
  }))
  # pysor refuses some fits of a subgroup that the response or Z defines, so a stand-in must not hide those names.
  hidden <- intersect(intersect(values_used(found$expr), outcomes), names(reading$frames$data))
  if (is.call(expr) || all(reading$added$data[[as.character(expr)]] %in% c(0, 1, NA))) {
    for (name in setdiff(hidden, all.vars(expr))) expr <- bquote(.(expr) & (TRUE | is.na(.(as.name(name)))))
  }
  reading$labels[[python_text(expr)]] <- label
  python_text(expr)
}

conjuncts <- function(expr) {
  if (is_call(expr, c("&", "("))) do.call(c, lapply(as.list(expr)[-1], conjuncts)) else list(expr)
}

# pysor asks of each part of a & b whether a column has no meaning where it fails, as below a limit of detection.
# So each part that only R can work out has a stand-in of its own.
condition_in_parts <- function(reading, use, found) {
  data <- reading$given
  part_of <- function(expr, env = use$env) replace(use, c("expr", "env", "whole"), list(expr, env, found$expr))
  if (identical(use$expr, quote(`(subset)`))) {
    # Its first value stands. Beside it go the parts that give the same again, since they change nothing in it.
    whole <- value_of(use, data)
    parts <- lapply(if (is_call(found$expr, c("&", "("))) conjuncts(found$expr), part_of, found$env)
    repeated <- Filter(function(part) {
      value <- attempted_again(part, data)
      is.logical(value) && length(value) == length(whole) && identical(value, attempted_again(part, data)) &&
        identical(whole & value, whole)
    }, parts)
    bracketed <- function(part) call("(", variable(reading, part))
    return(Reduce(function(expr, part) call("&", expr, bracketed(part)), repeated, variable(reading, use)))
  }
  sizes <- vapply(conjuncts(use$expr), function(expr) length(attempted_again(part_of(expr), data)), 1)
  if (length(sizes) == 1 || !all(sizes %in% c(1, nrow(data))) || all(sizes == 1)) return(variable(reading, use))
  read <- function(expr) {
    if (is_call(expr, c("&", "("))) return(as.call(c(expr[[1]], lapply(as.list(expr)[-1], read))))
    value <- attempted_again(part_of(expr), data)
    if (length(value) == 1) as.logical(value) else variable(reading, part_of(expr))
  }
  read(use$expr)
}

# The names whose values matter, and not merely whether they are missing. They include the y of d$y.
values_used <- function(expr) {
  if (!is.call(expr)) return(all.vars(expr))
  if (!is_call(expr, c("is.na", "complete.cases"))) unlist(lapply(as.list(expr)[-1], values_used))
}

sampled_text <- function(reading, found) {
  if (is.logical(found$value) && length(found$value) == 1) return(found$value)
  home <- cohort_or_data(reading)
  use <- condition_use(found, "sampled", home, reading$frames[[home]])
  if (!is.null(use)) python_text(variable(reading, use))
}
