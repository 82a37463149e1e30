source(system.file("study.R", package = "pysor"), local = TRUE)

# With a ratio of 1 there is nothing to correct, so glm() is the judge of how a formula and its data were read.
unbiased <- function(formula, data, ...) {
  suppressWarnings(sor(formula, referred ~ 1, id = id, family = "poisson", data = data, ...), classes = "pysor_warning")
}

by_glm <- function(formula, data) glm(formula, poisson, data, control = list(epsilon = 1e-13))

expect_as_glm <- function(formula, data = children, judged = data) {
  fit <- unbiased(formula, data)
  expect_equal(coef(fit), coef(by_glm(formula, judged)), tolerance = 1e-6)
  invisible(fit)
}

expect_same_fit <- function(a, b) {
  expect_equal(unname(c(a$coefs, a$se.coefs)), unname(c(b$coefs, b$se.coefs)), tolerance = 1e-7)
}

usual <- sor(symptoms ~ girl + time, referred ~ I(time > 0), ~ I(time > 0), id = id, family = "poisson", support = 0:30,
             pi1.pi0.ratio = 5, data = children)

reread <- function(fit) unserialize(serialize(fit, NULL))

# The children with their chances of being sampled. Weighted by those, glm() and survey are the judges of an IPW fit.
drawn <- transform(children, p = ifelse(referred == 1, 0.5, 0.1))

weighted <- function(formula, ..., family = "poisson", data = drawn) {
  withCallingHandlers(
    sor(formula, id = id, family = family, method = "ipw", sampling = p, data = data, ...),
    ModelWarning = function(w) if (grepl("sample is small", conditionMessage(w))) invokeRestart("muffleWarning")
  )
}

by_weighted_glm <- function(formula, ..., family = quasipoisson, data = drawn) {
  do.call(glm, list(formula, family, data, 1 / data$p, control = list(epsilon = 1e-13), ...))
}

by_survey <- function(formula, family = quasipoisson, data = drawn) {
  design <- survey::svydesign(~id, probs = ~p, data = data)
  survey::svyglm(formula, design, family = family, control = list(epsilon = 1e-13))
}

refused <- function(code, message) expect_error(code, message, class = "pysor_error")

# What an object prints, on one line.
printed <- function(x) gsub("\\s+", " ", paste(capture.output(print(x)), collapse = " "))
