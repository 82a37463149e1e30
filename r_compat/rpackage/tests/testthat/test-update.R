expect_like_glm <- function(fit, ...) expect_equal(unname(coef(fit)), unname(coef(by_weighted_glm(...))), tolerance = 1e-6)

with_global <- function(name, value, code) {
  assign(name, value, globalenv())
  on.exit(rm(list = name, envir = globalenv()))
  code
}

test_that("after with(), a column comes before a leftover variable", {
  fit <- with(drawn, sor(symptoms ~ girl, id = id, family = poisson, method = "ipw", sampling = p))
  age <- time <- rev(drawn$age)
  wider <- update(fit, . ~ . + age)
  expect_like_glm(wider, symptoms ~ girl + age)
  expect_like_glm(update(wider, symptoms ~ time, subset = age > 8), symptoms ~ time, data = drawn[drawn$age > 8, ])
  expect_same_fit(eval(wider$call), wider)
})

test_that("old terms keep their variables, and a name with two values is refused", {
  fit <- (function(k) weighted(symptoms ~ I(age > k) + girl, cov.type = "bias_reduced"))(6)
  k <- 10
  expect_like_glm(update(fit, . ~ . + I(age > k):girl), symptoms ~ I(age > 6) * girl)
  expect_like_glm(update(fit, . ~ I(age > k)), symptoms ~ I(age > 10))
  expect_like_glm(update(fit, . ~ . - I(age > k) + pmin(age, k)), symptoms ~ girl + pmin(age, 10))
  refused(update(fit, . ~ . + pmin(age, k)), "k has one value in the old terms")
  k <- 6
  expect_like_glm(update(fit, . ~ . + pmin(age, k)), symptoms ~ I(age > 6) + girl + pmin(age, 6))
  above <- function(knot) function(v) pmax(v - knot, 0)
  over <- above(7)
  fit <- weighted(symptoms ~ over(age))
  expect_like_glm(update(fit, . ~ . + over(age + time)), symptoms ~ pmax(age - 7, 0) + pmax(age + time - 7, 0))
  over <- above(9)
  refused(update(fit, . ~ . + over(age + time)), "over has one value")
})

test_that("each fit of a loop keeps its own data and formulas", {
  fits <- list()
  for (k in c(7, 9)) {
    part <- drawn[drawn$age < k + 2, ]
    fits[[paste(k)]] <- sor(symptoms ~ I(age > k - 1), referred ~ I(age > k), id = id, family = poisson,
                            pi1.pi0.ratio = 5, support = 0:30, data = part)
  }
  expect_same_fit(expect_silent(lapply(fits, update))[[1]], fits[[1]])
  said <- capture_warnings(again <- update(fits[[1]]))
  expect_match(said, "(k|part) has changed since the fit")
  expect_same_fit(again, fits[[1]])
})

test_that("values for the old rows are not put beside new data", {
  fit <- (function(d) sor(symptoms ~ girl, id = id, family = poisson, method = "ipw", sampling = d$p, data = d))(drawn)
  backwards <- drawn[rev(seq_len(nrow(drawn))), ]
  refused(update(fit, data = backwards), "sampling = d\\$p keeps values")
  expect_same_fit(update(fit, data = backwards, sampling = p), fit)
  expect_same_fit(update(fit, data = transform(drawn, more = 1)), fit)
})

test_that("a fit that was made in summarise() is updated from what it holds", {
  skip_if_not_installed("dplyr")
  fit <- dplyr::summarise(drawn, fit = list(
    sor(symptoms ~ time, referred ~ 1, id = id, family = "poisson", method = "ipw", sampling = p)
  ))$fit[[1]]
  expect_same_fit(update(fit, CORSTR = "exchangeable"), weighted(symptoms ~ time, CORSTR = "exchangeable"))
  expect_like_glm(update(fit, . ~ . + I(time^2)), symptoms ~ time + I(time^2))
  refused(suppressWarnings(update(fit, . ~ . + age)), "age")
  with_global("age", rev(drawn$age), {
    refused(update(fit, . ~ . + age), "cannot tell whether age")
    refused(update(fit, subset = age > 8), "cannot tell whether age")
    expect_like_glm(update(fit, . ~ . + age, data = drawn), symptoms ~ time + age)
  })
})

test_that("subset = TRUE keeps every row, but a comparison that gives one value is a slip", {
  expect_like_glm((function(keep = TRUE) weighted(symptoms ~ girl, subset = keep))(), symptoms ~ girl)
  refused(weighted(symptoms ~ girl, subset = any(age > 8)), "one value for each")
})
