# Starting Python, and turning its replies into R's values and conditions.

session <- list2env(list(heard = list()))

SETUP <- "python -m r_compat setup --r-package"

fail <- function(...) {
  stop(errorCondition(paste0(...), class = "pysor_error"))
}

caution <- function(kind, ...) {
  warning(warningCondition(paste0(...), class = c(kind, "pysor_warning")))
}

# The Python that installed this package, and the folder from which it imported pysor.
remembered <- function() {
  chosen <- Sys.getenv("PYSOR_PYTHON")
  if (nzchar(chosen)) return(path.expand(chosen))
  file <- system.file("python.txt", package = "pysor")
  if (!nzchar(file)) fail("pysor does not know which Python to use. In a terminal, run: ", SETUP)
  readLines(file, encoding = "UTF-8")
}

start_python <- function(python) {
  if (!file.exists(python)) {
    fail("pysor's Python is no longer at ", python, ". In a terminal, with a Python that has pysor, run: ", SETUP,
         ". Or set the environment variable PYSOR_PYTHON to the path of such a Python.")
  }
  # These outrank reticulate's other ways to choose a Python, some of which download one.
  wanted <- c(RETICULATE_PYTHON = python, RETICULATE_MINICONDA_ENABLED = "FALSE", RETICULATE_USE_MANAGED_VENV = "no")
  before <- Sys.getenv(names(wanted), NA)
  on.exit({
    Sys.unsetenv(names(wanted))
    if (any(!is.na(before))) do.call(Sys.setenv, as.list(before[!is.na(before)]))
  })
  do.call(Sys.setenv, as.list(wanted))
  tryCatch(reticulate::py_config(), error = function(e) {
    fail("R could not start the Python at ", python, ". With a Python that has pysor and a shared library, run: ",
         SETUP, ". The reason was: ", conditionMessage(e))
  })
}

# reticulate frees Python's objects without Python's lock, which aborts a Python that has R inside it. The test is of
# R's own command line, since an ordinary R inherits the environment variables of a notebook that starts it.
refuse_r_inside_python <- function() {
  if (identical(commandArgs()[1], "rpy2")) {
    fail("The R package cannot run under rpy2, as in a notebook's %%R cell, because it would crash Python. Call ",
         "pysor.sor in Python, or run this code in an ordinary R.")
  }
}

tasks <- function() {
  if (!is.null(session$tasks)) return(session$tasks)
  refuse_r_inside_python()
  home <- remembered()
  was_running <- reticulate::py_available()
  if (!was_running) start_python(home[1])
  running <- reticulate::py_config()$python
  is_own <- !was_running || normalizePath(dirname(running)) == normalizePath(dirname(home[1]), mustWork = FALSE)
  path <- reticulate::import("sys", convert = FALSE)$path
  # pysor may have been run from a clone, with no installation.
  if (is_own && length(home) > 1 && !home[2] %in% reticulate::py_to_r(path)) path$insert(0L, home[2])
  module <- tryCatch(reticulate::import("r_compat.embedded.tasks"), error = function(e) {
    advice <- if (is_own) paste("Install pysor there, and run:", SETUP) else
      "Other code started that Python, and R can hold only one. Restart R and call sor() first, or install pysor there"
    fail("The Python at ", running, " cannot import pysor. ", advice, ". The reason was: ",
         sub("\n.*", "", conditionMessage(e)))
  })
  version <- getNamespaceVersion("pysor")
  if (module$VERSION != version) {
    fail("The R package is version ", version, ", but Python has pysor ", module$VERSION, ". In a terminal, run: ",
         SETUP, ". Then restart R.")
  }
  session$tasks <- module
  module
}

# `request` is a named list of values that have been through for_python().
ask <- function(task, request, labels = list(), fit = NULL) {
  session$heard <- list()
  reply <- tasks()$run(task, with_guards(bundle(request)), bundle(lapply(labels, for_python)), fit)
  if (isTRUE(reply$interrupted)) signal_interrupt()
  signal_heard()
  for (note in reply$warnings) caution(note[[1]], note[[2]])
  if (!is.null(reply$error)) fail(reply$error)
  from_python(reply$value)
}

python_fit <- function(fit, purpose) {
  if (!inherits(fit, "pysor")) fail(purpose, " needs a fit from pysor's sor().")
  refuse_as_sor(fit, purpose)
  if (is_outdated(fit)) {
    fail("This version of pysor gives other estimates for the saved call, so ", purpose, " cannot use the saved fit. ",
         "Its estimates, intervals and predictions can still be read. Fit the model again, and see pysor's changelog.")
  }
  fit$internal$python
}

# A fit that was read from a file has lost its Python object, and is fitted again from the arguments that it kept.
# It is outdated if a correction to pysor has since changed the result.
is_outdated <- function(fit) {
  kept <- fit$internal
  tasks()
  if (is.null(kept$python) || reticulate::py_is_null_xptr(kept$python)) {
    # In the first layout, the request of a recommended fit did not say that it used t.
    if (uses_t(fit)) kept$request <- changed_request(kept$request, list(t.reference = TRUE))
    again <- suppressMessages(suppressWarnings(ask("fit", kept$request, kept$labels)))
    kept$python <- again$python
    kept$is_outdated <- !isTRUE(all.equal(c(again$coefs, again$se.coefs), unname(c(fit$coefs, fit$se.coefs)), tolerance = 1e-6))
  }
  isTRUE(kept$is_outdated)
}

ask_fit <- function(fit, purpose, task, request = list()) {
  python <- python_fit(fit, purpose)
  ask(task, request, fit$internal$labels, python)
}

refuse_as_sor <- function(fit, purpose) {
  if (fit$internal$as_sor) {
    fail("A fit with as.SOR = TRUE only reproduces SOR's table. For ", purpose, ", fit it with as.SOR = FALSE.")
  }
}
