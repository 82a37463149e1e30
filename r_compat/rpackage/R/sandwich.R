# sandwich and clubSandwich would build a covariance from residuals, or from refits, that know nothing of the design.

refuse_sandwich <- function() {
  fail("sandwich and clubSandwich do not allow for the sampling, and vcov(fit) is already a sandwich that does. For ",
       "another, give cluster, or cov_type = \"bias_reduced\" or \"bootstrap\", to sor() or update().")
}

estfun.pysor <- function(x, ...) refuse_sandwich()

bread.pysor <- function(x, ...) refuse_sandwich()

vcovBS.pysor <- function(x, ...) refuse_sandwich()

vcovHC.pysor <- function(x, ...) refuse_sandwich()

vcovCR.pysor <- function(obj, cluster, type, target, inverse_var, form, ...) refuse_sandwich()
