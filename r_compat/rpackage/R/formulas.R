# Formulas as text for pysor.
#
# R works out every variable of a formula. If pysor gets the same from the variable's text, it is given the text, which
# its checks and its calibration can look into. Otherwise R's value goes over as a column, under a stand-in name.

OPERATORS <- c("+", "-", "*", "/", ":", "^", "%in%", "(")

text_of <- function(expr) paste(deparse(expr, width.cutoff = 500, backtick = TRUE), collapse = " ")

# In a locale that is not UTF-8, deparse() writes other letters as escapes, which pysor would not match to a column.
python_text <- function(expr) {
  text <- utf8(text_of(expr))
  if (l10n_info()$`UTF-8`) return(text)
  escapes <- gregexpr(r"(\\\\|(\\[23][0-7]{2})+|<U\+[0-9A-F]{4,8}>)", text)
  regmatches(text, escapes) <- lapply(regmatches(text, escapes), function(found) vapply(found, unescaped, ""))
  text
}

unescaped <- function(escape) {
  if (escape == r"(\\)") return(escape)
  if (startsWith(escape, "<")) return(intToUtf8(strtoi(gsub("<U[+]|>", "", escape), 16)))
  utf8(rawToChar(as.raw(strtoi(strsplit(escape, "\\", fixed = TRUE)[[1]][-1], 8))))
}

# The text with which a coefficient's name starts. It is not always the term's own: R may write 1L as 1.
label_of <- function(expr) attr(terms(as.formula(call("~", expr))), "term.labels")

is_call <- function(expr, names) is.call(expr) && is.name(expr[[1]]) && as.character(expr[[1]]) %in% names

# R is asked, since it is for R to say whether stats::offset() is one.
is_offset <- function(expr) {
  is.call(expr) && length(expr) == 2 && "offset" %in% all.names(expr[[1]]) &&
    !is.null(attr(terms(as.formula(call("~", expr))), "offset"))
}

take <- function(x, rows) if (length(dim(x)) == 2) x[rows, , drop = FALSE] else x[rows]

# The names that an expression looks up. all.vars() would also give the x of d$x.
names_in <- function(expr) {
  if (!is.call(expr)) return(if (is.name(expr)) setdiff(as.character(expr), ""))
  if (is_call(expr, c("::", ":::"))) return(NULL)
  unique(unlist(lapply(if (is_call(expr, c("$", "@"))) list(expr[[2]]) else as.list(expr)[-1], names_in)))
}

# What is learnt while the formulas of one call are read. `sorted` is SOR's order of the rows, where that is another.
new_reading <- function(data, cohort = NULL, sorted = NULL, as_sor = FALSE) {
  list2env(list(
    given = data, frames = list(data = data, cohort = cohort), added = list(data = list(), cohort = list()),
    cohort_is_data = identical(cohort, data), sorted = sorted, as_sor = as_sor,
    scope = list(), agreed = list(), labels = list(), worked_out = list(), departures = character()
  ), parent = emptyenv())
}

frame_for_python <- function(reading, home) {
  frame <- reading$frames[[home]]
  for (name in names(reading$added[[home]])) frame[[name]] <- reading$added[[home]][[name]]
  for_python(frame)
}

as_formula <- function(x, argument, env, columns) {
  if (is_text(x)) x <- tryCatch(str2lang(x), error = function(e) x)
  if (!is_call(x, "~")) fail(argument, " must be a formula, with a ~ in it.")
  if (inherits(x, "formula") && !is.null(environment(x))) return(x)
  eval(as.call(as.list(x)), environment_of_text(x, env, argument, columns))
}

without_dot <- function(formula, data) {
  if ("." %in% all.vars(formula)) formula(terms(formula, data = data)) else formula
}

cohort_or_data <- function(reading) if (is.null(reading$frames$cohort) || reading$cohort_is_data) "data" else "cohort"

formula_text <- function(reading, formula, argument) {
  home <- if (argument %in% c("strata", "calibrate", "nonresponse")) cohort_or_data(reading) else "data"
  # In calibrate, it is for pysor to say which columns the dot stands for.
  if (argument != "calibrate") formula <- without_dot(formula, if (home == "data") reading$given else reading$frames$cohort)
  read <- function(expr, is_term) {
    variable(reading, list(expr = expr, env = environment(formula), home = home, argument = argument,
                           formula = formula, is_term = is_term))
  }
  right_side <- function(expr) {
    # pysor refuses a bar with the reason, where R would take (1 | id) for a covariate.
    if (!is.language(expr) || is_call(expr, "|") || identical(expr, quote(.))) return(expr)
    if (is_offset(expr)) return(call("offset", read(expr[[2]], FALSE)))
    if (!is_call(expr, OPERATORS)) {
      is_of_visits <- argument %in% c("dropout", "missed") && uses_history(expr, environment(formula))
      return(if (is_of_visits) with_history(expr, reading, environment(formula), read) else read(expr, TRUE))
    }
    for (k in if (is_call(expr, "^")) 2 else seq_along(expr)[-1]) expr[[k]] <- right_side(expr[[k]])
    expr
  }
  left <- if (length(formula) == 3) {
    list(if (argument == "y.formula") response_for_python(reading, formula, read) else read(formula[[2]], FALSE))
  }
  python_text(as.call(c(as.name("~"), left, right_side(formula[[length(formula)]]))))
}

# Whether an expression calls pysor's baseline() or previous(). A script's own function of that name is not pysor's.
uses_history <- function(expr, env) {
  any(vapply(intersect(c("baseline", "previous"), setdiff(all.names(expr), all.vars(expr))), function(name) {
    mine <- get0(name, env, "function")
    is.null(mine) || isNamespace(environment(mine))
  }, TRUE))
}

# Only pysor knows the order of the visits. So R reads the parts of such a term, and pysor puts them together.
with_history <- function(expr, reading, env, read) {
  if (!is.language(expr)) return(expr)
  if (!uses_history(expr, env)) {
    if (any(names_in(expr) %in% names(reading$given))) return(read(expr, FALSE))
    value <- value_of(list(expr = expr, env = env, argument = "the formula"), NULL)
    return(if (NROW(value) == nrow(reading$given)) read(expr, FALSE) else value)
  }
  if (!is_call(expr, c("baseline", "previous")) && !calls_only_rs_own(expr[1], env)) {
    fail("In ", text_of(expr), ", your function cannot be applied to baseline() or previous(). Put it inside them.")
  }
  for (k in seq_along(expr)[-1]) expr[[k]] <- with_history(expr[[k]], reading, env, read)
  expr
}

value_of <- function(use, frame) {
  tryCatch(eval(use$expr, frame, use$env), error = function(e) {
    fail("In ", use$argument, ", R could not work out ", text_of(use$expr), ": ", conditionMessage(e))
  })
}

# The expression that pysor is given for one use of a variable.
variable <- function(reading, use) {
  frame <- with_outside_columns(reading, use)
  value <- value_of(use, frame)
  # Its two columns would pass for successes and failures.
  if (inherits(value, "Surv")) {
    fail("Surv() is not supported. For the time to an event, see docs/designs/case-cohort.md in the manual.")
  }
  if (!is.atomic(value) || NROW(value) != nrow(frame)) {
    fail("In ", use$argument, ", ", text_of(use$expr), " must have one value for each of the ", nrow(frame),
         " rows, but is ", class(value)[1], " of length ", NROW(value), ".")
  }
  in_sor <- value_in_sor(reading, use, value)
  coding <- coding_of(value, use)
  if (reading$as_sor && !is.null(in_sor)) return(stand_in(reading, use, in_sor, coding))
  is_plain_column <- is.name(use$expr) && !is.character(value) && is.null(coding)
  if (is_plain_column || pysor_agrees(reading, use, frame, value, coding)) return(use$expr)
  stand_in(reading, use, value, coding)
}

# A variable of the script that has a value for each row becomes a column.
with_outside_columns <- function(reading, use) {
  frame <- reading$frames[[use$home]]
  own <- if (use$home == "data") names(reading$given) else names(frame)
  for (name in setdiff(names_in(use$expr), own)) {
    value <- plain_column(variable_in(name, use$env))
    if (!is.atomic(value) || NROW(value) != nrow(frame)) next
    if (name %in% names(frame) && !same(frame[[name]], value)) {
      fail("Two formulas mean different variables by ", name, ". Make them columns of data, with different names.")
    }
    frame[[name]] <- own_copy(value)
  }
  reading$frames[[use$home]] <- frame
  frame
}

same <- function(a, b) {
  cells <- function(x) if (is.factor(x)) as.character(x) else as.vector(unclass(x))
  isTRUE(all.equal(cells(a), cells(b), tolerance = 1e-10))
}

# SOR sorts the data before it reads the formulas. This is the value that it so gets, or NULL if that is the same.
value_in_sor <- function(reading, use, value) {
  rows <- reading$sorted
  if (is.null(rows) || (is.name(use$expr) && as.character(use$expr) %in% names(reading$given))) return(NULL)
  columns <- reading$given[rows, intersect(names_in(use$expr), names(reading$given)), drop = FALSE]
  theirs <- tryCatch(take(suppressWarnings(value_of(use, columns)), order(rows)), error = function(e) value)
  if (same(theirs, value)) return(NULL)
  reading$departures <- c(reading$departures, "outside variable not sorted")
  theirs
}

# The contrasts that the script chose for a factor, as a name or a matrix. NULL stands for R's usual ones.
coding_of <- function(value, use) {
  if (!use$is_term || !(is.factor(value) || is.character(value) || is.logical(value))) return(NULL)
  coding <- attr(value, "contrasts")
  if (is.null(coding)) coding <- getOption("contrasts")[[1 + is.ordered(value)]]
  if (identical(coding, if (is.ordered(value)) "contr.poly" else "contr.treatment")) return(NULL)
  # A full set of contrasts changes only the coefficients of its own formula, and most formulas report none.
  is_full <- is.character(coding) || ncol(coding) == nlevels(value) - 1
  if (!is_full || use$argument %in% c("y.formula", "dispersion.formula", "dropout", "nonresponse", "missed")) coding
}

pysor_agrees <- function(reading, use, frame, value, coding) {
  expr <- use$expr
  columns <- intersect(names_in(expr), names(frame))
  if (!length(columns)) return(FALSE)
  others <- mget(setdiff(names_in(expr), columns), use$env, ifnotfound = list(NULL), inherits = TRUE)
  others <- Filter(Negate(is.function), others)
  clashes <- vapply(names(others), function(name) {
    name %in% names(reading$scope) && !identical(reading$scope[[name]], others[[name]])
  }, TRUE)
  is_vector <- vapply(others, function(x) is.atomic(x) && length(x) > 0, TRUE)
  if (any(clashes) || !all(is_vector) || !calls_only_rs_own(expr, use$env)) return(FALSE)
  seen <- list(expr, use$home, use$is_term, coding, others)
  if (any(vapply(reading$agreed, identical, TRUE, seen))) return(TRUE)
  if (!use$is_term) expr <- call("I", expr)
  expected <- tryCatch(columns_of(value, label_of(expr), coding), error = function(e) NULL)
  if (is.null(expected)) return(is.name(use$expr))
  row.names(frame) <- NULL
  agrees <- ask("agrees", list(
    formula = for_python(python_text(call("~", expr))), data = for_python(frame[columns]),
    scope = bundle(lapply(others, for_python)), expected = for_python(expected),
    rows = for_python(which(complete.cases(value))), named = for_python(use$is_term)
  ))
  if (agrees) {
    reading$scope[names(others)] <- others
    reading$agreed <- c(reading$agreed, list(seen))
  }
  agrees
}

# A function of the script's own may match R's function of that name on the data, and yet not on new data.
calls_only_rs_own <- function(expr, env) {
  if (!is.call(expr)) return(TRUE)
  home <- environment(if (is.name(expr[[1]])) get0(as.character(expr[[1]]), env, "function", ifnotfound = c) else c)
  (is.null(home) || environmentName(home) %in% c("base", "stats", "splines")) &&
    all(vapply(as.list(expr)[-1], calls_only_rs_own, TRUE, env))
}

columns_of <- function(value, label, coding) {
  if (is.character(value)) value <- factor(value)
  if (is.logical(value)) value <- factor(value, c(FALSE, TRUE))
  if (is.factor(value)) {
    attr(value, "contrasts") <- if (!is.null(coding)) coding else if (is.ordered(value)) "contr.poly" else "contr.treatment"
  } else {
    value <- unclass(value)
  }
  frame <- list2DF(list(), NROW(value))
  frame$v <- value
  columns <- model.matrix(~v, model.frame(~v, frame, na.action = na.omit))
  colnames(columns)[-1] <- paste0(label, substring(colnames(columns)[-1], 2))
  columns
}

stand_in <- function(reading, use, value, coding) {
  label <- if (use$is_term) label_of(use$expr) else text_of(use$expr)
  if (is.character(value)) value <- factor(value)
  if (!is.null(coding) && !is_named_coding(coding) && needs_indicators(use)) coding <- name_of_coding(value, use)
  by_name <- is_named_coding(coding)
  use$value <- own_copy(value)
  use$levels <- levels(value)
  use$ordered <- is.ordered(value)
  if (!is.null(coding) && !by_name) {
    use$contrasts <- contrast_matrix(value)
    if (ncol(use$contrasts) == 1) label <- paste0(label, colnames(use$contrasts))
  }
  column <- as_column(value, use)
  # The stand-in is the variable's own text as one name. A space keeps it apart from any column of that name.
  name <- if (is.name(use$expr)) paste0(label, " ") else label
  added <- reading$added[[use$home]]
  while (name %in% names(reading$frames[[use$home]]) || (name %in% names(added) && !identical(added[[name]], column))) {
    name <- paste0(name, " ")
  }
  if (!name %in% names(added)) add_column(reading, use, name, column)
  if (use$argument == "y.formula") reading$worked_out[[name]] <- use
  expr <- if (by_name) call("C", as.name(name), contr = coding) else as.name(name)
  reading$labels[[python_text(expr)]] <- label
  expr
}

NAMED_CODINGS <- paste0("contr.", c("treatment", "sum", "helmert", "poly", "SAS"))

is_named_coding <- function(coding) is.character(coding) && coding %in% NAMED_CODINGS

# For each term of the formula, 0 if it lacks the variable, 1 if it takes its contrasts, and 2 if it takes every level.
roles_in_terms <- function(use) {
  layout <- terms(use$formula)
  place <- Position(function(expr) identical(expr, use$expr), as.list(attr(layout, "variables"))[-1])
  roles <- attr(layout, "factors")[place, ]
  if (!attr(layout, "intercept") && roles[1] > 0 && attr(layout, "order")[1] == 1) roles[1] <- 2
  roles
}

# Whether R may give a column to every level, as in site / x or with no intercept. pysor must then have the factor itself.
needs_indicators <- function(use) !attr(terms(use$formula), "intercept") || any(roles_in_terms(use) == 2)

# The name of the contrasts that give the same columns as the factor's own matrix.
name_of_coding <- function(value, use) {
  if (!any(roles_in_terms(use) == 1)) return("contr.treatment")
  own <- contrasts(value)
  name <- Find(function(name) {
    named <- get(name, asNamespace("stats"))(levels(as.factor(value)))
    same(named, own) && identical(colnames(named), colnames(own))
  }, NAMED_CODINGS)
  if (!is.null(name)) return(name)
  fail("In ", use$argument, ", ", text_of(use$expr), " has its own matrix of contrasts, and the formula lacks an ",
       "intercept or a lower-order term, as a / x lacks x. Add that, or use one of ", toString(NAMED_CODINGS), ".")
}

# A factor's contrasts as numeric columns. They serve only where R would not give a column to every level.
contrast_matrix <- function(value) {
  coding <- contrasts(value)
  if (is.null(colnames(coding))) colnames(coding) <- seq_len(ncol(coding))
  coding
}

as_column <- function(value, use) {
  if (!is.null(use$levels) && !identical(levels(value), use$levels)) {
    value <- factor(value, union(use$levels, levels(factor(value))), ordered = use$ordered)
  }
  if (is.null(use$contrasts)) return(value)
  unname_rows(use$contrasts[match(as.character(value), rownames(use$contrasts), incomparables = NA), , drop = FALSE])
}

unname_rows <- function(x) `rownames<-`(x, NULL)

# The column goes to its own frame, and to the other of data and cohort if that has what it is made from.
add_column <- function(reading, use, name, column) {
  home <- reading$frames[[use$home]]
  inputs <- intersect(names_in(use$expr), names(home))
  reading$added[[use$home]][[name]] <- column
  if (anyNA(home[inputs])) reading$departures <- c(reading$departures, "missing values")
  if (use$argument == "sampled") return()
  if (reading$cohort_is_data) refuse_hidden_gaps(use, home[inputs], column)
  away <- setdiff(c("data", "cohort"), use$home)
  other <- reading$frames[[away]]
  if (is.null(other) || reading$cohort_is_data || !length(inputs) || !all(inputs %in% names(other))) return()
  # A part of a condition is of no use there without the rest.
  if (!all(intersect(names_in(use$whole), names(home)) %in% names(other))) return()
  column <- tryCatch(as_column(on_new_rows(use, home, other), use), pysor_error = function(e) {
    # A term of the cohort's needs no value in the data, since each subject has its row there.
    if (away == "cohort") caution("DataWarning", text_of(use$expr), " is taken as unknown in cohort. ", conditionMessage(e))
    NULL
  })
  if (!is.null(column) && away == "cohort" && looks_up_the_sample(use$expr, use$env, home, other)) return()
  if (!is.null(column) && away == "cohort") refuse_hidden_gaps(use, other[inputs], column)
  reading$added[[away]][[name]] <- column
}

# Calibration would take such a value for a measured one.
refuse_hidden_gaps <- function(use, inputs, column) {
  if (length(inputs) && any(!complete.cases(inputs) & complete.cases(column))) {
    fail("In the cohort, ", text_of(use$expr), " has a value where what it is made from is missing. Make it a column, ",
         "which is NA wherever it was not measured.")
  }
}
