test_that("known probabilities go with a cohort", {
  cohort <- transform(everyone[c("id", "time", "referred", "age")], p = ifelse(referred == 1, 0.5, 0.1))
  fit <- sor(symptoms ~ girl + time, referred ~ 1, id = id, family = poisson, method = "ipw", data = drawn,
             cohort = cohort, sampling = p)
  expect_equal(coef(fit), coef(by_weighted_glm(symptoms ~ girl + time)), tolerance = 1e-6)
  expect_same_fit(update(fit, data = children), fit)
  expect_same_fit(update(fit, data = children, sampling = cohort$p), fit)
})
