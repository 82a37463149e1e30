rows_under <- function(ages) vapply(ages, function(age) sum(drawn$age < age), 1L)

test_that("a column comes before a variable of the same name, but for the ratio", {
  p <- rev(drawn$p)
  w <- clinic <- years <- rep(1, nrow(drawn))
  d <- transform(drawn, w = 1 + girl, years = 1 + time)
  fit <- sor(symptoms ~ age, id = id, family = poisson, method = "ipw", data = d, sampling = p * 1, weights = sqrt(w),
             offset = log(years), cluster = clinic)
  judge <- glm(symptoms ~ age, quasipoisson, d, weights = sqrt(w) / p, offset = log(years))
  expect_equal(coef(fit), coef(judge), tolerance = 1e-6)
  expect_equal(df.residual(update(fit, t.reference = FALSE)), length(unique(d$clinic)) - 2)
  pi0 <- 0.1
  d$pi0 <- ifelse(d$girl == 1, 0.02, 0.1)
  fit <- sor(symptoms ~ time, referred ~ girl, id = id, family = poisson, method = "ipw", pi1.pi0.ratio = 0.5 / d$pi0,
             pi0 = pi0, data = d)
  expect_equal(row_weights(fit), ifelse(d$referred == 1, 2, 1 / d$pi0))
})

test_that("a name that came through dots means what it meant where it was written", {
  k <- 12
  twice <- function(formula, ...) (function(...) weighted(formula, ...))(...)
  formulas <- list(symptoms ~ girl, symptoms ~ time)
  mapped <- function(k) {
    lapply(formulas, sor, id = id, family = "poisson", method = "ipw", sampling = p, data = drawn, subset = age < k)[[2]]
  }
  for (fit_for in list(
    function(k) weighted(symptoms ~ girl, subset = age < k), function(k) twice(formulas[[1]], subset = age < k), mapped,
    function(k) do.call(weighted, list(formulas[[1]], subset = quote(age < k))),
    function(k) sor(formulas[[1]], id = id, family = "poisson", method = "naive", data = drawn, subset = age < k),
    function(k) update(usual, subset = age < k), function(k) weighted(formulas[[1]], subset = ~ age < k)
  )) {
    expect_silent(fits <- lapply(c(7, 9), fit_for))
    expect_equal(vapply(fits, nobs, 1L), rows_under(c(7, 9)))
    expect_same_fit(eval(fits[[1]]$call), fits[[1]])
    expect_equal(nobs(update(fits[[1]], . ~ 1)), rows_under(7))
  }
  later <- (function(...) function(formula) weighted(formula, ...))(subset = age < k)
  expect_warning(later(symptoms ~ girl), "k is taken from where the formula was made")
})

test_that("a name is sought in the formula's environment, as glm() seeks it", {
  model <- (function(k, w) symptoms ~ girl)(7, 1 + drawn$time)
  fit <- function() sor(model, id = id, family = poisson, method = "naive", data = drawn, subset = age < k, weights = w)
  judge <- glm(model, poisson, drawn, subset = age < k, weights = w)
  expect_equal(coef(expect_silent(fit())), coef(judge), tolerance = 1e-6)
  k <- 12
  expect_warning(doubtful <- fit(), "k is taken from where the formula was made")
  expect_equal(coef(doubtful), coef(judge), tolerance = 1e-6)
  expect_match(printed(doubtful), "Note: In subset = age < k")
})

test_that("update() keeps the data of a fit that was made in a function", {
  d <- drawn
  fits <- lapply(split(drawn, drawn$girl), function(d) {
    sor(symptoms ~ time, id = d$id, family = poisson, method = "ipw", sampling = d$p, data = d)
  })
  judge <- by_weighted_glm(symptoms ~ time + age, data = drawn[drawn$girl == 0, ])
  expect_equal(coef(update(update(fits[[1]]), . ~ . + age)), coef(judge), tolerance = 1e-6)
  expect_same_fit(eval(fits[[1]]$call), fits[[1]])
  expect_equal(coef(update(reread(fits[[1]]), . ~ . + age)), coef(judge), tolerance = 1e-6)
  expect_lt(length(serialize(summary(fits[[1]]), NULL)), 5000)
  fit <- sor(symptoms ~ time, id = id, family = poisson, method = "naive", data = d)
  d <- d[d$age < 8, ]
  expect_warning(again <- update(fit), "d has changed since the fit")
  expect_same_fit(again, fit)
  expect_equal(nobs(expect_silent(update(fit, data = d))), nrow(d))
})

test_that("a dot in update() stands for the old terms, however the formula is given", {
  change <- symptoms ~ . + age
  for (fit in list(update(usual, ". ~ . + age"), update(usual, y.formula = change), update(usual, y.f = "symptoms ~ . + age"))) {
    expect_equal(fit$coefnames, c("(Intercept)", "girl", "time", "age"))
  }
  more <- "~ . + girl"
  expect_same_fit(update(usual, w2.formula = more), update(usual, w2.formula = ~ I(time > 0) + girl))
  expect_same_fit(update(update(usual, corstr = "ar1"), CORSTR = NULL), usual)
  expect_equal(update(usual, CORSTR = "ar1", evaluate = FALSE)$CORSTR, "ar1")
})

test_that("a random condition is drawn once", {
  set.seed(3)
  expected <- runif(nrow(drawn)) < 0.5
  set.seed(3)
  expect_equal(!is.na(row_weights(weighted(symptoms ~ girl, subset = runif(length(age)) < 0.5))), expected)
})

test_that("data.table cannot change a fit", {
  skip_if_not_installed("data.table")
  .datatable.aware <- TRUE
  over <- function(v, knot) pmax(v - knot, 0)
  table <- data.table::as.data.table(drawn)
  extra <- table$time
  fit <- weighted(symptoms ~ over(age, median(age)) + extra, data = table)
  seen <- function() list(model.frame(fit), predict(fit, data.frame(age = 11, extra = 1)), coef(update(fit)))
  before <- unserialize(serialize(seen(), NULL))
  data.table::setorderv(table, "age")
  data.table::set(table, 1:200, "age", 4)
  data.table::setnames(table, "age", "years")
  expect_equal(seen(), before, ignore_formula_env = TRUE)
})

test_that("the usual spellings are taken", {
  fit <- weighted(symptoms ~ girl, cluster = clinic)
  expect_same_fit(sor(symptoms ~ girl, id = ~id, family = quasipoisson, method = "ipw", sampling = ~p, cluster = ~clinic,
                      data = drawn), fit)
  refused(weighted(symptoms ~ girl, cluster = ~ clinic + id), "must name one column")
  refused(weighted(symptoms ~ girl, t.reference = TRUE, t_reference = FALSE), "given twice")
  for (family in list("quasipoisson", quasi("log", "mu"), quasi("log", "mu^2"), quasi())) {
    expect_equal(coef(weighted(symptoms + 1 ~ age, family = family)),
                 coef(by_weighted_glm(symptoms + 1 ~ age, family = family)), tolerance = 1e-6)
  }
  expect_equal(coef(weighted(symptoms > 1 ~ age, family = quasibinomial("probit"))),
               coef(by_weighted_glm(symptoms > 1 ~ age, family = quasibinomial("probit"))), tolerance = 1e-6)
  expect_warning(by_sor <- update(usual, family = quasipoisson), "SOR needs the response's distribution")
  expect_same_fit(by_sor, usual)
})

test_that("offset = is an offset in the fit, in predictions and after update()", {
  days <- 30
  fit <- weighted(symptoms ~ girl, offset = log(age * days))
  judge <- by_weighted_glm(symptoms ~ girl + offset(log(age * 30)))
  days <- 1
  expect_equal(predict(fit, drawn[1:5, ]), predict(judge, drawn[1:5, ]), tolerance = 1e-6)
  expect_equal(coef(do.call(weighted, list(symptoms ~ girl, offset = log(drawn$age * 30)))), coef(judge), tolerance = 1e-6)
  expect_warning(wider <- update(fit, . ~ . + time), "days has changed")
  expect_equal(coef(wider), coef(by_weighted_glm(symptoms ~ girl + time + offset(log(age * 30)))), tolerance = 1e-6)
  expect_same_fit(update(fit, offset = NULL), weighted(symptoms ~ girl))
  refused(weighted(symptoms ~ girl, offset = log(yeers)), "yeers")
})

test_that("with no data, variables match the rows to a cohort or a table", {
  known <- everyone[c("id", "time", "referred", "site")]
  fit <- with(children, sor(symptoms ~ girl, referred ~ 1, id = id, family = poisson, method = "ipw", cohort = known, strata = ~site))
  expect_same_fit(update(fit, data = children), fit)
  counts <- aggregate(cbind(count = time == 0) ~ referred + site, known, sum)
  expect_same_fit(with(children, sor(symptoms ~ girl, referred ~ 1, id = id, family = poisson, method = "ipw", sampling = counts)), fit)
})

test_that("SOR refuses a subgroup that the response defines, however R works it out", {
  refused(update(usual, subset = id %in% id[time == 0 & symptoms >= 2]), "depends on symptoms")
  refused(update(usual, subset = with(children, id %in% id[time == 0 & symptoms >= 2])), "depends on symptoms")
  fit <- weighted(symptoms ~ time, subset = id %in% id[time == 0 & symptoms >= 2])
  judge <- by_weighted_glm(symptoms ~ time, subset = quote(id %in% id[time == 0 & symptoms >= 2]))
  expect_equal(coef(fit), coef(judge), tolerance = 1e-6)
  expect_match(printed(summary(fit)), "Subgroup: id %in% id[time == 0 & symptoms >= 2],", fixed = TRUE)
  expect_same_fit(update(usual, subset = complete.cases(symptoms, age)), usual)
})
