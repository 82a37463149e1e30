# R's families as pysor's, and back.

# The family that has each variance function of quasi().
BY_VARIANCE <- c(constant = "normal", `mu(1-mu)` = "binomial", mu = "poisson", `mu^2` = "gamma",
                 `mu^3` = "inverse_gaussian")

as_family <- function(family) {
  if (is.character(family) && isTRUE(family %in% c("quasi", "quasibinomial", "quasipoisson"))) family <- get(family)
  if (is.function(family)) family() else family
}

with_family_as_text <- function(given) {
  family <- as_family(given[["family"]])
  if (!inherits(family, "family")) return(given)
  if (is.null(given[["link"]])) {
    given$link <- if (family$link == "1/mu^2") "inverse_squared" else family$link
  } else if (!is.character(given$family)) {
    fail("The link is given twice: in family, and as link. Keep one.")
  }
  given$family <- if (family$family == "quasi") unname(BY_VARIANCE[family$varfun]) else sub("^quasi", "", family$family)
  if (is.na(given$family)) fail("quasi() must have one of the variances ", paste(names(BY_VARIANCE), collapse = ", "), ".")
  given
}

# The other methods use only a family's mean and variance, and their sandwich allows for any dispersion.
warn_of_quasi_family <- function(family, fit) {
  family <- as_family(family)
  if (inherits(family, "family") && startsWith(family$family, "quasi") && fit$method == "SOR") {
    caution("ModelWarning", "SOR needs the response's distribution, which ", family$family, " does not give, so it took ",
            "the ", fit$family, " distribution. Give that family if it holds. Otherwise give method = \"smoothed\" or ",
            "\"ipw\", which need none.")
  }
}

family_key <- function(fit) gsub("[^a-z]+", "_", tolower(fit$family))

link_in_r <- function(fit) sub("inverse_squared", "1/mu^2", fit$link)

family.pysor <- function(object, ...) {
  refuse_users_arguments("family")
  link <- make.link(link_in_r(object))
  switch(family_key(object),
    binomial = binomial(link), poisson = poisson(link), normal = gaussian(link), gamma = Gamma(link),
    inverse_gaussian = inverse.gaussian(link), negative_binomial = negative_binomial(link, object$dispersion)
  )
}

# It is named as MASS names it, by theta. pysor's dispersion is 1 / theta.
negative_binomial <- function(link, dispersion) {
  name <- if (length(dispersion) == 1) paste0("Negative Binomial(", signif(1 / dispersion, 5), ")") else "Negative Binomial"
  parts <- list(family = name, link = link$name, variance = function(mu) mu + dispersion * mu^2)
  structure(c(parts, link[c("linkfun", "linkinv", "mu.eta", "valideta")]), class = "family")
}

sigma.pysor <- function(object, ...) {
  refuse_users_arguments("sigma", harmless = "use.fallback")
  if (family_key(object) == "negative_binomial") {
    fail("A negative binomial fit has no sigma. Its variance is mu + phi * mu^2, and phi is fit$dispersion.")
  }
  if (length(object$dispersion) > 1) {
    fail("With dispersion.formula, each row has its own sigma. They are sqrt(fit$dispersion).")
  }
  sqrt(object$dispersion)
}
