test_that("each method refuses an argument that it would not act on", {
  verbs <- c("anova", "coef", "confint", "df.residual", "drop1", "family", "fitted", "formula", "model.frame",
             "model.matrix", "nobs", "predict", "print", "residuals", "sigma", "summary", "vcov", "weights")
  for (verb in verbs) refused(match.fun(verb)(usual, cov_type = "bootstrap"), "no argument cov_type")
  refused(summary(usual, level = 0.9), "estimates_table")
  refused(lapply(list(usual), confint, exponentiate = TRUE), "estimates_table")
  refused(Map(vcov, list(usual), type = "HC3"), "no argument type")
  refused(vcov(usual, "HC3"), "no further argument")
  refused(print(summary(usual), level = 0.9), "no argument level")
  refused(coef(summary(usual), level = 0.9), "no argument level")
  table <- estimates_table(usual)
  refused(print(table, digits = 2), "no argument digits")
  refused(as.data.frame(table, level = 0.9), "no argument level")
  expect_equal(data.frame(table)$estimate, usual$coefs)
  expect_equal(vcov(usual, complete = FALSE), vcov(usual))
})

test_that("another package's own arguments pass, and the user's that it hands on do not", {
  skip_if_not_installed("broom")
  skip_if_not_installed("mice")
  skip_if_not_installed("emmeans")
  fits <- mice::as.mira(list(usual, usual))
  expect_equal(summary(fits)$estimate, rep(usual$coefs, 2))
  refused(summary(fits, level = 0.9), "no argument level")
  refused(broom::tidy(usual, effects = "ran_pars"), "no argument effects")
  refused(broom::glance(usual, level = 0.9), "no argument level")
  refused(emmeans::emmeans(usual, ~girl, cov_type = "bootstrap"), "cannot change the covariance")
})

test_that("sandwich and clubSandwich are refused", {
  skip_if_not_installed("clubSandwich")
  refused(clubSandwich::vcovCR(usual, children$id, "CR0"), "cov_type")
  refused(clubSandwich::coef_test(usual, "CR2", cluster = children$id), "cov_type")
  for (name in c("sandwich", "vcovHC", "vcovCL", "vcovBS", "vcovHAC", "vcovOPG")) {
    refused(getExportedValue("sandwich", name)(usual), "cov_type")
  }
})
