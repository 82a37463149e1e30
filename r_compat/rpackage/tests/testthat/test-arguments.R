test_that("SOR's arguments go by position and by abbreviation", {
  first <- ~ I(time > 0)
  expect_same_fit(sor(symptoms ~ girl + time, referred ~ I(time > 0), first, id, NULL, "poisson", 0, identity, 0:30, 5,
                      children), usual)
  expect_same_fit(sor(y.f = "symptoms ~ girl + time", w1 = referred ~ I(time > 0), w2 = first, id = children$id,
                      f = "poisson", s = 0:30, p = rep(5, nrow(children)), d = children), usual)
})

test_that("a bare id is a column, a bare ratio is a variable, and both pass through a function", {
  d <- transform(children, ratio = 2)
  id <- seq_len(nrow(d))
  ratio <- 5
  expect_same_fit(update(usual, data = d, pi1.pi0.ratio = ratio), usual)
  wrapped <- function(...) sor(symptoms ~ girl + time, referred ~ I(time > 0), ~ I(time > 0), support = 0:30, ...)
  inner <- function(who, r) wrapped(id = who, family = "poisson", pi1.pi0.ratio = r, data = d)
  expect_same_fit(inner(d$id, 5), usual)
  expect_same_fit(wrapped(id = id, family = poisson, pi1.pi0.ratio = 5, data = d), usual)
})

test_that("hfunc is any R function, and stays as it was at the fit", {
  cap <- 3
  capped <- function(v) sapply(v, function(one) min(one, cap))
  fit <- update(usual, hfunc = function(y) capped(y))
  expected <- update(usual, hfunc = "pmin(y, 3)")
  expect_same_fit(fit, expected)
  expect_gt(abs(fit$coefs[1] - usual$coefs[1]), 1e-4)
  expect_same_fit(update(usual, hfunc = function(y) if (y > 3) 3 else y), expected)
  expect_same_fit(update(usual, hfunc = sqrt), update(usual, hfunc = "sqrt(y)"))
  resampled <- function(fit) update(fit, cov.type = "bootstrap", n.boot = 50, progress = FALSE)
  expect_same_fit(resampled(fit), resampled(expected))
  cap <- 1
  expect_equal(sensitivity(fit, 2)$estimates, sensitivity(expected, 2)$estimates)
  expect_equal(sensitivity(reread(fit), 2)$estimates, sensitivity(expected, 2)$estimates)
  expect_warning(centred <- update(usual, hfunc = function(y) abs(y - mean(y))), "summary in hfunc")
  expect_same_fit(centred, update(usual, hfunc = function(y) abs(y - mean(children$symptoms))))
  expect_error(update(usual, hfunc = function(y) stop("no such table")), "no such table", class = "pysor_error")
  expect_error(update(usual, hfunc = function(y) rank(y)), "does not depend on the others")
})

test_that("bad input is an R error that names the cause", {
  refused(update(usual, . ~ gril), "gril.*not found")
  refused(update(usual, symptoms ~ girl + (1 | id)), "Name subjects with id")
  refused(update(usual, . ~ . + (age > 8)), "Put it in I")
  refused(update(usual, id = subject), "id = subject is neither")
  refused(update(usual, pi1.pi0.ratio = children$ratio), "is NULL")
  refused(update(usual, pi1.pi0.ratio = -1), "^pi1.pi0.ratio")
  refused(update(usual, pi1.pi0.ratio = 1:2), "2 value")
  refused(update(usual, family = "poison"), "Did you mean 'poisson'")
  refused(update(usual, methd = "ipw"), "Did you mean 'method'")
  refused(update(usual, data = as.matrix(children)), "must be a data frame")
  refused(update(usual, as.SOR = TRUE, method = "ipw"), "SOR has no method")
  refused(confint(usual, level = 95), "between 0 and 1")
  refused(predict(usual, new_data = children), "no argument new_data")
  expect_warning(update(usual, weights = children$wt), "is NULL, so the fit has no weights")
})

test_that("departures are named, and as.SOR = TRUE follows them", {
  d <- transform(children, any = as.numeric(symptoms > 1))
  expect_warning(fit <- update(usual, any ~ ., family = "binomial", support = 0:1, data = d),
                 "binomial not corrected", class = "DepartureWarning")
  expect_equal(fit$departures, "binomial not corrected")
  suppressWarnings(classes = "ModelWarning", {
    expect_warning(equivalent <- update(fit, family = "poisson"), class = "SupportWarning")
  })
  expect_same_fit(fit, equivalent)
  expect_warning(theirs <- update(fit, as.SOR = TRUE), "has SOR's numbers")
  expect_equal(coef(theirs), coef(glm(any ~ girl + time, binomial, d)), tolerance = 1e-6)
  expect_error(check(theirs), "as.SOR = FALSE")
  expect_warning(update(usual, support = NULL), "only the responses 0 and 1")

  by_time <- children[order(children$time), ]
  sex <- by_time$girl
  expect_warning(fit <- update(usual, . ~ sex + time, data = by_time), "outside variable not sorted")
  expect_same_fit(fit, usual)
  expect_warning(theirs <- update(fit, as.SOR = TRUE), "outside variable not sorted")
  expect_same_fit(theirs, update(usual, data = transform(children, girl = sex)))
})

test_that("a design may be a cohort or a table, with any method", {
  counts <- aggregate(list(count = everyone$id[everyone$time == 0]), everyone[everyone$time == 0, "referred", drop = FALSE], length)
  p <- tapply(children$id, children$referred, length) / tapply(everyone$id, everyone$referred, length)
  judge <- glm(symptoms ~ girl + time, quasipoisson, children, weights = 1 / c(p)[referred + 1])
  fit <- update(usual, pi1.pi0.ratio = NULL, method = "ipw", sampling = counts)
  expect_equal(coef(fit), coef(judge), tolerance = 1e-6)
  expect_same_fit(update(fit, sampling = NULL, cohort = everyone), fit)

  known <- everyone[names(everyone) != "girl"]
  older <- function(v) v > 8
  raked <- update(fit, . ~ . + I(age > 8), method = "calibrated", sampling = NULL, cohort = known, strata = ~ I(age > 8))
  expect_same_fit(update(raked, . ~ girl + time + older(age), strata = ~ older(age)), raked)
  expect_output(print(summary(raked)), "alibrated")
  whole <- transform(everyone, girl = ifelse(id %in% children$id, girl, NA))
  expect_same_fit(update(raked, data = whole, cohort = whole), raked)
  expect_error(update(raked, . ~ grepl(1, girl), data = whole, cohort = whole), "NA wherever it was not measured")
})

test_that("a subgroup and clusters are given unquoted, and no marker is needed", {
  d <- transform(children, p = ifelse(referred == 1, 0.5, 0.1), young = age < 8)
  limit <- 8
  under <- function(v) v < limit
  fit <- sor(symptoms ~ girl, id = id, family = poisson, data = d, method = "ipw", sampling = p, subset = age < limit,
             cluster = clinic, t.reference = TRUE)
  judge <- glm(symptoms ~ girl, quasipoisson, d[d$young, ], weights = 1 / p, control = list(epsilon = 1e-13))
  scores <- rowsum(model.matrix(judge) * residuals(judge, "response") / d$p[d$young], d$clinic[d$young])
  expect_equal(coef(fit), coef(judge), tolerance = 1e-6)
  expect_equal(vcov(fit), crossprod(scores %*% summary(judge)$cov.unscaled), tolerance = 1e-6)
  expect_equal(row_weights(fit), ifelse(d$young, 1 / d$p, NA))
  expect_true(is.finite(df.residual(fit)))
  expect_equal(c(confint(fit)[, 2] - coef(fit)), qt(0.975, unname(fit$df)) * fit$se.coefs)
  expect_equal(nrow(model.matrix(update(fit, . ~ splines::ns(age, 3), cov.type = "bias_reduced"))), sum(d$young))
  expect_same_fit(update(fit, subset = young, cluster = "clinic", sampling = "p"), fit)
  expect_same_fit(update(fit, subset = "age < 8", cluster = d$clinic, sampling = d$p), fit)
  expect_same_fit(update(fit, subset = under(age), cluster = paste(clinic, "st")), fit)
  expect_same_fit(update(fit, subset = d$young), fit)
  expect_error(update(fit, subset = c(TRUE, FALSE)), "one value for each", class = "pysor_error")
  expect_error(update(fit, subset = d$yung), "is NULL", class = "pysor_error")
})

test_that("the dropout model is the logistic regression of being seen again", {
  leaves <- runif(nrow(children)) < plogis(-2.5 + 0.3 * children$symptoms)
  d <- children[ave(leaves, children$id, FUN = function(v) cumsum(v) - v) == 0, ]
  many <- function(v) pmin(v, 3)
  fit <- update(usual, data = d, waves = time, dropout = ~ symptoms + many(age / 3))
  judge <- glm(duplicated(id, fromLast = TRUE) ~ symptoms + many(age / 3), binomial, d, subset = time < 3,
               weights = ifelse(referred == 1, 1, 5))
  table <- dropout_table(fit)
  expect_equal(setNames(table$estimate, table$term), coef(judge), tolerance = 1e-6)
  expect_output(print(summary(fit)), "[Dd]ropout")
  varied <- sensitivity(fit, 2, dropout = TRUE)$estimates
  expect_equal(varied$estimate[varied$multiple == 1], fit$coefs)
  expect_false(isTRUE(all.equal(varied$estimate, sensitivity(fit, 2)$estimates$estimate)))
  chosen <- check(update(fit, dropout = NULL, last_wave = 3))$recommended
  expect_true("dropout" %in% names(chosen$call))
  expect_same_fit(update(chosen), chosen)
  expect_error(update(fit, CORSTR = "ar1"), "independence", class = "pysor_error")
})
