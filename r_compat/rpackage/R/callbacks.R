# hfunc, which Python calls in the middle of a fit.

# A mean or knots in hfunc must be fixed from the observed responses, and pysor can do that only from its text.
h_for_python <- function(reading, h, formula) {
  if (identical(h, identity)) return(NULL)
  h <- detached(h)
  if (is.primitive(h) || length(formals(h)) != 1 || length(formula) < 3) return(h)
  y <- suppressWarnings(eval(formula[[2]], reading$frames$data, environment(formula)))
  if (!is.numeric(y) || NCOL(y) > 1) return(h)
  y <- as.vector(unclass(y))[!is.na(y)]
  value <- quietly(h(y))
  if (NROW(value) != length(y) || is_pointwise(h, y, value)) return(h)
  use <- list(expr = one_expression(body(h)), env = environment(h), is_term = FALSE)
  if (!pysor_agrees(reading, use, list2DF(setNames(list(y), names(formals(h)))), value, NULL)) return(h)
  paste0("function(", names(formals(h)), ") ", text_of(use$expr))
}

quietly <- function(code) tryCatch(suppressMessages(suppressWarnings(code)), error = function(e) NULL)

# Whether h gives a response the same value among the low responses, among the high ones, and among all.
is_pointwise <- function(h, y, value) {
  distinct <- which(!duplicated(y))
  distinct <- distinct[order(y[distinct])]
  low <- distinct[seq_len(ceiling(length(distinct) / 2))]
  trials <- list(low, setdiff(distinct, low), c(rep(distinct[1], 2), distinct[length(distinct)]),
                 c(rep(distinct[length(distinct)], 2), distinct[1]), c(rep(distinct[1], length(distinct)), distinct),
                 c(rep(distinct[length(distinct)], length(distinct)), distinct))
  all(vapply(Filter(length, trials), function(rows) same(take(value, rows), quietly(h(y[rows]))), TRUE))
}

# { centre <- median(y); y > centre } as y > median(y).
one_expression <- function(expr) {
  if (!is_call(expr, c("{", "return")) || length(expr) < 2) return(expr)
  values <- list()
  for (step in as.list(expr)[-c(1, length(expr))]) {
    if (!is_call(step, c("<-", "=")) || !is.name(step[[2]])) return(expr)
    values[[as.character(step[[2]])]] <- do.call(substitute, list(step[[3]], values))
  }
  do.call(substitute, list(one_expression(expr[[length(expr)]]), values))
}

# A stored fit holds such a closure, so what that calls must keep its name.
callback <- function(h) {
  force(h)
  list(kind = "function", call = function(bytes) {
    values <- h(doubles(bytes))
    if (!is.numeric(values) && !is.logical(values)) stop("it must return numbers, not ", class(values)[1], ".")
    column_for_python(values)
  })
}

# A request whose functions are safe for Python to call.
with_guards <- function(sent) {
  if (identical(sent[["kind"]], "function")) sent$call <- guarded(sent$call)
  if (identical(sent[["kind"]], "list")) sent$items <- lapply(sent$items, with_guards)
  sent
}

# R must not jump out through Python's frames. So an error goes over as its message, an interrupt as FALSE, and other
# conditions wait until Python has returned.
guarded <- function(call) {
  force(call)
  put_off <- function(restart) function(condition) {
    # Before R 4.2, if() of a whole vector only warns. The error tells Python to give one response at a time.
    if (is_call(conditionCall(condition), "if")) stop(conditionMessage(condition))
    session$heard[[paste(restart, conditionMessage(condition))]] <- condition
    tryInvokeRestart(restart)
  }
  attempt <- function(bytes) {
    reply <- "it left by a jump, such as to a handler or a restart. It must return its values."
    # Returning from here ends any jump that is under way.
    on.exit(return(reply))
    reply <- tryCatch(
      allowInterrupts(withCallingHandlers(
        call(bytes), warning = put_off("muffleWarning"), message = put_off("muffleMessage")
      )),
      error = conditionMessage, interrupt = function(condition) FALSE
    )
  }
  function(bytes) suspendInterrupts(attempt(bytes))
}

signal_heard <- function() {
  heard <- session$heard
  session$heard <- list()
  for (condition in heard) if (inherits(condition, "warning")) warning(condition) else message(condition)
}

# As R does: any handler is told, and otherwise R returns to its prompt.
signal_interrupt <- function() {
  signalCondition(structure(list(), class = c("interrupt", "condition")))
  invokeRestart("abort")
}
