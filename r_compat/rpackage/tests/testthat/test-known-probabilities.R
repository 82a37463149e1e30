test_that("known probabilities go with a cohort", {
  cohort <- transform(everyone[c("id", "time", "referred", "age")], p = ifelse(referred == 1, 0.5, 0.1))
  fit <- sor(symptoms ~ girl + time, referred ~ 1, id = id, family = poisson, method = "ipw", data = drawn,
             cohort = cohort, sampling = p)
  expect_equal(coef(fit), coef(by_weighted_glm(symptoms ~ girl + time)), tolerance = 1e-6)
  expect_same_fit(update(fit, data = children), fit)
  expect_same_fit(update(fit, data = children, sampling = cohort$p), fit)
})

test_that("beside a cohort, the probabilities are the cohort's", {
  cohort <- transform(everyone, p = ifelse(referred == 1, 0.5, 0.1))
  fit <- sor(symptoms ~ time, referred ~ 1, id = id, family = poisson, method = "ipw", sampling = p, cohort = cohort, data = drawn)
  expect_equal(coef(fit), coef(by_weighted_glm(symptoms ~ time)), tolerance = 1e-6)
  expect_same_fit(update(fit, sampling = ifelse(referred == 1, 0.5, 0.1)), fit)
  refused(update(fit, sampling = drawn$p), "drawn\\$p.* beside a cohort it is read in cohort")
})
