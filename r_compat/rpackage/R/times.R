# Dates and time differences. A formula counts them in R's own units. As waves, they reach pysor as times.

TIMES <- c("Date", "POSIXt", "difftime")

kind_of_time <- function(x) {
  if (inherits(x, "Date")) return("dates")
  if (inherits(x, "POSIXt")) return("dates with a time of day")
  if (inherits(x, "difftime")) return("time differences")
  if (is.numeric(x)) "numbers"
}

in_units <- function(x, units) {
  as.difftime(as.double(x, units = "secs") / as.double(as.difftime(1, units = units), units = "secs"), units = units)
}

# R would hand over both as bare numbers, each counted from its own origin in its own unit.
refuse_other_kind <- function(a, b, names) {
  kinds <- c(kind_of_time(a), kind_of_time(b))
  if (length(unique(kinds)) < 2) return()
  fail(names[1], " holds ", kinds[1], ", but ", names[2], " holds ", kinds[2], ". Give both the same class, with ",
       "as.Date(), as.difftime() or as.numeric().")
}

# The cohort, with each time that the data also has in the data's units. `named` are the columns that the call names.
with_times_as_in <- function(data, cohort, named) {
  for (name in intersect(names(data), names(cohort))) {
    ours <- data[[name]]
    theirs <- cohort[[name]]
    if (name %in% named && inherits(ours, TIMES) && inherits(theirs, TIMES)) {
      refuse_other_kind(ours, theirs, paste(name, c("in data", "in cohort")))
    }
    if (!inherits(ours, "difftime") || !inherits(theirs, "difftime") || units(ours) == units(theirs)) next
    # A condition such as time > 4 would change its meaning.
    if (name %in% named) {
      fail(name, " is in ", units(ours), " in data, but in ", units(theirs), " in cohort. Give both the same units.")
    }
    cohort[[name]] <- in_units(theirs, units(ours))
  }
  cohort
}

# The arguments, with waves and last_wave as times if that is what they are.
with_waves_as_times <- function(reading, sent) {
  columns_named <- function(name) {
    frames <- Map(c, reading$frames, reading$added[names(reading$frames)])
    if (is_text(name)) Filter(Negate(is.null), lapply(frames, `[[`, name))
  }
  values_of <- function(given) c(columns_named(given), list(given))[[1]]
  waves <- values_of(sent[["waves"]])
  refuse_other_kind(waves, values_of(sent[["last.wave"]]), c("waves", "last_wave"))
  if (!inherits(waves, TIMES)) return(sent)
  as_steps <- counts_steps(sent) || reading$as_sor
  as_wave <- function(x) {
    if (!inherits(x, TIMES)) return(x)
    if (!as_steps) return(as_time(x, waves))
    if (inherits(x, "difftime") && units(x) != units(waves)) in_units(x, units(waves)) else x
  }
  for (argument in intersect(if (as_steps) "last.wave" else c("waves", "last.wave"), names(sent))) {
    columns <- columns_named(sent[[argument]])
    if (!length(columns)) {
      sent[[argument]] <- as_wave(sent[[argument]])
      next
    }
    # The column itself stays as numbers, since a formula may use it.
    name <- sent[[argument]]
    sent[[argument]] <- copy <- paste0("(", name, " as time)")
    for (home in names(columns)) reading$added[[home]][[copy]] <- as_wave(columns[[home]])
    label <- if (is.null(reading$labels[[name]])) name else reading$labels[[name]]
    reading$labels[[copy]] <- label
    reading$labels[[python_text(as.name(copy))]] <- if (label == name) text_of(as.name(name)) else label
    if (argument == "last.wave") sent$calibrate <- without_copy(reading, sent[["calibrate"]], copy)
  }
  sent
}

# The dot in calibrate would take both a column and its copy.
without_copy <- function(reading, calibrate, copy) {
  has_dot <- is_text(calibrate) && "." %in% all.vars(str2lang(calibrate))
  if (!has_dot || !copy %in% names(reading$added[[cohort_or_data(reading)]])) return(calibrate)
  less <- paste(" -", python_text(as.name(copy)))
  reading$labels[[paste0(calibrate, less)]] <- calibrate
  paste0(calibrate, less)
}

# Whether the working correlation counts steps in time, for which pysor needs numbers.
counts_steps <- function(sent) {
  structure <- unlist(sent[key_of(names(sent)) == "corstr"])
  length(structure) && is.na(pmatch(tolower(structure[1]), c("independence", "exchangeable")))
}

# Seconds, as the clock of `waves` shows them.
as_time <- function(x, waves) {
  if (inherits(x, "difftime")) return(structure(as.double(x, units = "secs"), class = "pysor_duration"))
  if (inherits(x, "Date")) return(structure(86400 * as.double(x), class = "pysor_date"))
  seconds <- as.double(as.POSIXct(x))
  clock <- as.POSIXlt(.POSIXct(seconds), tz = c(attr(waves, "tzone"), "")[1])
  shown <- 86400 * as.double(as.Date(clock)) + 3600 * clock$hour + 60 * clock$min + clock$sec
  structure(ifelse(is.finite(seconds), shown, seconds), class = "pysor_date")
}

date_columns <- function(fit) names(Filter(function(column) inherits(column, c("Date", "POSIXt")), fit$internal$data))

refuse_dates_in_table <- function(fit, variables) {
  dates <- intersect(sub("^factor[(](.*)[)]$", "\\1", unlist(variables)), date_columns(fit))
  if (!length(dates)) return()
  fail(dates[1], " holds dates, which Table 1 cannot describe. Make a column of the days or years since some date, or ",
       "of groups, as in format(", dates[1], ", \"%Y\"), and fit again.")
}
