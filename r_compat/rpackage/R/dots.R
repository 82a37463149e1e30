# What a method does with the arguments in its dots: it refuses them, unless they are another package's.

# For a method that other packages call only with arguments that it knows.
refuse_arguments <- function(verb, ...) {
  if (...length()) refuse_argument(verb, c(names(as.list(substitute(list(...))))[-1], "")[1])
}

# Packages give every model's method the same arguments, as mice gives effects to tidy(). So one that was written in
# another package is let through, unless it is among those `always` refused. One that is `harmless` changes nothing.
refuse_users_arguments <- function(verb, harmless = NULL, always = NULL, frame = parent.frame()) {
  if (!eval(quote(...length()), frame)) return()
  names <- names(eval(quote(substitute(list(...))), frame))[-1]
  for (name in setdiff(if (is.null(names)) "" else names, harmless)) {
    if (name %in% always || !is_in_other_package(writer_of(name, frame))) refuse_argument(verb, name)
  }
}

# Where an argument was written, through any dots that handed it on. It is NULL if that cannot be told.
writer_of <- function(name, frame) {
  caller <- if (!is.null(frame)) caller_of(frame)
  if (is.null(caller)) return(NULL)
  call <- as.list(sys.call(frame_number(frame)))[-1]
  has_dots <- any(vapply(call, identical, TRUE, quote(...)))
  if (!has_dots || (nzchar(name) && name %in% names(call))) caller else writer_of(name, home_of("...", caller))
}

# base and purrr only pass on what the user wrote.
is_in_other_package <- function(env) {
  !is.null(env) && isNamespace(topenv(env)) && !environmentName(topenv(env)) %in% c("base", "purrr", "pysor")
}

OF_COVARIANCE <- c("cov.type", "cluster", "t.reference", "robust", "vcov.args", "vcov.type", "vcov.estimation", "dispersion")

# emmeans, marginaleffects and easystats hand all of the user's arguments to every method, and act on their own.
# Those that are left to the model choose its covariance.
refuse_covariance_arguments <- function(...) {
  names <- names(as.list(substitute(list(...))))[-1]
  for (k in which(dotted(as.character(names)) %in% OF_COVARIANCE)) {
    if (!is.null(...elt(k)) && !isFALSE(...elt(k))) {
      fail(names[k], " cannot change the covariance of this fit. Give cov.type, cluster or t.reference to sor() or update().")
    }
  }
}

refuse_argument <- function(verb, name) {
  advice <- switch(dotted(name),
    cov.type = , cluster = , t.reference = paste0(" Give it to update(fit, ", name, " = ...)."),
    level = , conf.level = , exponentiate = " Give level and exponentiate to estimates_table()."
  )
  fail(verb, "() has no ", if (nzchar(name)) paste("argument", name) else "further argument", " for this fit.", advice)
}
