# sor(): R's arguments as a request to Python, and the reply as a fit.

# pysor's own arguments follow the dots, so that every abbreviation of SOR's keeps its meaning.
sor <- function(y.formula, w1.formula, w2.formula = ~1, id, waves = NULL, family = "binomial", y0 = 0,
                hfunc = identity, support = NULL, pi1.pi0.ratio = 1, data = parent.frame(), init.beta = NULL,
                init.sig.2 = 1, weights = NULL, est.var = TRUE, CORSTR = "independence", ..., method = "sor",
                sampling = NULL, cohort = NULL, strata = NULL, calibrate = NULL, subset = NULL, cluster = NULL,
                dropout = NULL, sampled = NULL, nonresponse = NULL, last_wave = NULL, missed = NULL, offset = NULL,
                pi0 = NULL, as.SOR = FALSE) {
  if (missing(y.formula)) fail("sor() needs y.formula, as in sor(y ~ x, z ~ x, ...).")
  if (!isTRUE(as.SOR) && !isFALSE(as.SOR)) fail("as.SOR must be TRUE or FALSE.")
  refuse_refit_by_marginaleffects()
  called_as <- sys.call()[[1]]
  caller <- parent.frame()
  arguments <- as_first_made(written_arguments(environment()), caller)
  said <- character()
  fit <- withCallingHandlers(
    fit_arguments(arguments, called_as, caller, as.SOR),
    pysor_warning = function(w) said <<- c(said, conditionMessage(w))
  )
  with_notes(fit, said)
}

FORMULAS <- "formula$|^strata$|^calibrate$|^dropout$|^nonresponse$|^missed$"
PER_ROW <- c("id", "waves", "weights", "pi1.pi0.ratio", "cluster", "sampling", "pi0", "last.wave")
CONDITIONS <- c("subset", "sampled")

fit_arguments <- function(arguments, called_as, caller, as_sor) {
  spelt <- names(arguments)
  names(arguments) <- dotted(spelt)
  if (twice <- anyDuplicated(names(arguments))) fail(spelt[twice], " is given twice. Keep one.")
  by_row <- intersect(c(PER_ROW, CONDITIONS, "offset"), names(arguments))
  given <- lapply(arguments[setdiff(names(arguments), by_row)], function(argument) argument$value())

  source <- if (is.environment(given[["data"]])) given$data
  has_frame <- "data" %in% names(given) && is.null(source)
  if (has_frame) given$data <- own_copy(plain_frame(given$data, "data"))
  if (!is.null(given[["cohort"]])) given$cohort <- own_copy(plain_frame(given$cohort, "cohort"))
  columns <- c(if (has_frame) given$data, given[["cohort"]])
  for (name in formulas_in(given)) {
    was_text <- is.character(given[[name]])
    env <- if (is.null(arguments[[name]]$env)) caller else arguments[[name]]$env
    formula <- as_formula(given[[name]], name, env, columns)
    if (!is.null(source)) environment(formula) <- source
    given[[name]] <- spelt_out(formula, environment(formula), columns, "I")
    if (was_text) arguments[[name]] <- in_place_of_text(arguments[[name]], as.call(as.list(formula)), environment(formula))
  }
  if (is.null(given$y.formula)) fail("y.formula must be a formula, with a ~ in it.")
  data <- if (has_frame) given$data else no_columns(given$y.formula)
  other_columns <- if (!has_frame) columns_of_with(environment(given$y.formula))
  in_any_frame <- new_search(columns, environment(given$y.formula), source)
  for (name in by_row) arguments[[name]] <- spelt_out_argument(arguments[[name]], name, in_any_frame)
  searches <- lapply(setNames(nm = by_row), function(name) {
    new_search(columns_for(name, arguments[[name]]$expr, data, given[["cohort"]]), environment(given$y.formula), source)
  })
  found <- Map(function(argument, name, search) {
    if (name == "pi1.pi0.ratio") evaluated_ratio(argument, name, search, as_sor) else evaluated(argument, name, search)
  }, arguments[by_row], by_row, searches)
  for (name in by_row) {
    unquoted <- found[[name]]$from_text
    if (!is.null(unquoted)) arguments[[name]] <- in_place_of_text(arguments[[name]], unquoted$expr, unquoted$env)
  }
  given$y.formula <- fixed_formula(without_dot(given$y.formula, data), data)
  memories <- lapply(names(arguments), function(name) {
    remembered_argument(arguments[[name]], name, given[[name]], found[[name]], searches[[name]]$columns, data)
  })

  kept <- new.env(parent = topenv())
  kept$is_from_with <- !is.null(other_columns)
  kept$memories <- with_way_back(setNames(memories, spelt), given$y.formula)
  kept$formula <- given$y.formula
  given$y.formula <- with_offset(given$y.formula, found[["offset"]], data)
  for (name in intersect(PER_ROW, by_row)) given[name] <- list(per_row(found[[name]], name, searches[[name]]$columns))
  if (is_text(given[["id"]]) && !is.null(given[["cohort"]])) given$cohort <- with_ids_as_in(data, given$cohort, given$id)
  if (!is.null(given[["cohort"]])) {
    written <- c(given[formulas_in(given)], lapply(found, `[[`, "expr"))
    named <- c(unlist(lapply(Filter(is.language, written), all.vars)), unlist(Filter(is_text, given)))
    given$cohort <- with_times_as_in(data, given$cohort, named)
  }
  reading <- new_reading(data, given[["cohort"]], sors_order(given, data), as_sor)
  if (!has_frame) given <- with_design_columns(reading, given, found)
  sent <- arguments_as_text(reading, given, found)
  refuse_hidden_response(reading, given)
  add_columns_of_with(reading, other_columns)
  kept$request <- request_for(sent, reading)
  list2env(mget(c("labels", "worked_out", "as_sor"), reading), kept)
  kept$data <- reading$frames$data
  kept$from_outside <- setdiff(names(kept$data), c(names(columns), names(other_columns)))
  kept$outside <- rows_outside(reading, given[["weights"]])
  kept$contrasts <- getOption("contrasts")
  reply <- ask("fit", kept$request, kept$labels)
  fit <- new_fit(reply, shown_call(called_as, kept$memories), terms_in_model(given$y.formula), kept)
  warn_of_quasi_family(given[["family"]], fit)
  warn_of_summaries_of_all_rows(fit)
  if (fit$as.SOR && length(kept$labels) && "incomplete subjects" %in% fit$departures) {
    caution("DepartureWarning", kept$labels[[1]], " was worked out before any rows were dropped. If its value for a ",
            "row depends on the other rows, these numbers are not SOR's.")
  }
  fit
}

formulas_in <- function(given) grep(FORMULAS, names(Filter(Negate(is.null), given)), value = TRUE)

# The columns among which an argument's names are sought.
columns_for <- function(name, expr, data, cohort) {
  if (is.null(cohort)) return(data)
  if (name == "sampled") return(cohort)
  if (!name %in% c("sampling", "last.wave")) return(data)
  # An expression is worked out in one frame, since the two have different rows.
  wanted <- intersect(all.vars(expr), c(names(data), names(cohort)))
  if (name == "sampling" && all(wanted %in% names(cohort))) return(cohort)
  if (all(wanted %in% names(data))) data else cohort
}

# With no data, the response says how many rows there are.
no_columns <- function(formula) {
  if (length(formula) < 3) fail("y.formula needs the response on its left, as in y ~ x.")
  list2DF(list(), NROW(value_of(list(expr = formula[[2]], env = environment(formula), argument = "y.formula"), NULL)))
}

# With no data, as under mice's with(), variables become the columns by which a cohort or a table is matched.
with_design_columns <- function(reading, given, found) {
  table <- given[["sampling"]]
  if (is.null(given[["cohort"]]) && !is.list(table)) return(given)
  for (name in intersect(c("id", "waves", "cluster"), names(found))) {
    if (!is.name(found[[name]]$expr) || NROW(given[[name]]) != nrow(reading$given)) next
    column <- as.character(found[[name]]$expr)
    reading$frames$data[[column]] <- own_copy(given[[name]])
    given[[name]] <- column
  }
  by_text <- unlist(Filter(function(x) is.character(x) && length(x) == 1, given[intersect(PER_ROW, names(given))]))
  of_table <- if (is.list(table)) setdiff(names(table), c("count", "probability", "prevalence", "se"))
  wanted <- c(by_text, of_table, all.vars(given[["strata"]]), all.vars(given[["calibrate"]]))
  expr <- as.call(lapply(c("list", setdiff(wanted, names(reading$frames$data))), as.name))
  with_outside_columns(reading, list(expr = expr, env = environment(given$y.formula), home = "data"))
  given
}

# The model as it is now, whatever the script later does to the variables and functions that it names.
fixed_formula <- function(formula, data) {
  environment(formula) <- snapshot(formula, environment(formula), names(data))
  formula
}

# offset = log(years) is the term offset(log(years)).
with_offset <- function(formula, found, data) {
  if (is.null(per_row(found, "offset", data))) return(formula)
  expr <- if (is.character(found$value) && length(found$value) == 1) as.name(found$value) else found$expr
  variables <- if (is.language(expr)) snapshot(expr, found$env, names(data))
  shared <- intersect(names(variables), names(environment(formula)))
  members <- function(env) lapply(mget(shared, env), function(x) if (is.environment(x)) as.list.environment(x, sorted = TRUE) else x)
  if (!is.language(expr) || !identical(members(variables), members(environment(formula)))) {
    expr <- as.name("(offset)")
    variables <- list2env(list(`(offset)` = own_copy(found$value)))
  }
  parent.env(variables) <- environment(formula)
  formula[[length(formula)]] <- call("+", formula[[length(formula)]], call("offset", expr))
  `environment<-`(formula, variables)
}

sors_order <- function(given, data) {
  keys <- lapply(Filter(Negate(is.null), given[intersect(c("id", "waves"), names(given))]), function(key) {
    if (is.character(key) && length(key) == 1) data[[key]] else key
  })
  usable <- vapply(keys, function(key) is.atomic(key) && length(key) == nrow(data), TRUE)
  if (!length(data) || !"id" %in% names(keys) || !all(usable)) return(NULL)
  rows <- do.call(order, unname(keys))
  if (is.unsorted(rows)) rows
}

# The arguments as pysor takes them. Reading them adds to the frames any columns that they need.
arguments_as_text <- function(reading, given, found) {
  sent <- with_family_as_text(given[setdiff(names(given), c("data", "as.SOR"))])
  for (name in formulas_in(given)) sent[[name]] <- formula_text(reading, given[[name]], name)
  if (is.numeric(sent[["sampling"]])) sent$sampling <- as_added_column(reading, found$sampling, sent$sampling, "sampling")
  if (length(sent[["last.wave"]]) > 1) sent$last.wave <- as_added_column(reading, found$last.wave, sent$last.wave, "last_wave")
  sent$subset <- subset_text(reading, found[["subset"]], given)
  sent$sampled <- sampled_text(reading, found[["sampled"]])
  if (is.function(given[["hfunc"]])) sent$hfunc <- h_for_python(reading, given$hfunc, given$y.formula)
  with_waves_as_times(reading, Filter(Negate(is.null), sent))
}

# pysor takes these only from a column.
as_added_column <- function(reading, found, values, name) {
  fits <- Filter(function(frame) !is.null(frame) && nrow(frame) == length(values), reading$frames)
  if (!length(fits)) fail(name, " has ", length(values), " value(s), but the data has ", nrow(reading$given), " rows.")
  if (length(fits) == 2 && !reading$cohort_is_data) {
    fail("data and cohort have the same number of rows, so the values of ", name, " could be of either. Make them a column.")
  }
  column <- paste0("(", name, ")")
  if (is.language(found$expr)) reading$labels[[column]] <- text_of(found$expr)
  reading$added[[names(fits)[1]]][[column]] <- values
  column
}

for_python_by_name <- function(arguments) {
  setNames(lapply(arguments, for_python), chartr(".", "_", names(arguments)))
}

request_for <- function(sent, reading) {
  arguments <- for_python_by_name(sent[names(sent) != "cohort"])
  arguments$data <- frame_for_python(reading, "data")
  if (!is.null(sent[["cohort"]]) && !reading$cohort_is_data) arguments$cohort <- frame_for_python(reading, "cohort")
  list(
    arguments = bundle(arguments), scope = bundle(lapply(reading$scope, for_python)),
    as_sor = for_python(reading$as_sor), cohort_is_data = for_python(reading$cohort_is_data),
    seen_in_r = for_python(reading$departures)
  )
}

# The request with some of its arguments changed. NULL takes one out.
changed_request <- function(request, changes) {
  sent <- setNames(request$arguments$items, request$arguments$names)
  sent <- sent[!key_of(names(sent)) %in% key_of(names(changes))]
  request$arguments <- bundle(c(sent, for_python_by_name(Filter(Negate(is.null), changes))))
  request
}

# SOR's fields come first, and are named or bare as SOR has them. Since `kept` has this package for its parent, reading
# a saved fit loads the methods that print it.
new_fit <- function(reply, call, terms, kept) {
  internal <- c("python", "linear.predictors", "population", "noted", "complete.df")
  for (name in internal) kept[[name]] <- reply[[name]]
  names <- reply$coefnames
  fit <- list(
    coefs = reply$coefs, se.coefs = setNames(reply$se.coefs, names), coefnames = names, call = call,
    family = reply$family, vcov = matrix(reply$vcov, length(names), dimnames = list(names, names)),
    method = "SOR", df = Inf, departures = character(), as.SOR = FALSE, terms = terms, internal = kept
  )
  others <- setdiff(names(reply), c(internal, "vcov", "se.coefs"))
  fit[others] <- reply[others]
  structure(fit, class = c("pysor", "sor"))
}
