test_that("a dot in calibrate leaves out what tells who was sampled", {
  set.seed(1)
  everyone <- data.frame(id = 1:1500, x = rbinom(1500, 1, 0.4), z = rbinom(1500, 1, 0.3), lab = rnorm(1500))
  everyone$y <- ifelse(runif(1500) < 0.2, everyone$x + everyone$lab + rnorm(1500) / 2, NA)
  everyone$copy <- everyone$y
  plain <- sor(y ~ x, z ~ 1, id = id, family = "normal", data = everyone, cohort = everyone, method = "calibrated")
  expect_true(all(update(plain, calibrate = ~ .)$se.coefs < 0.8 * plain$se.coefs))
})

test_that("Surv() is not taken for successes and failures", {
  expect_error(sor(structure(cbind(time + 1, girl), class = "Surv") ~ age, referred ~ 1, id = id, data = children), "case-cohort")
})
