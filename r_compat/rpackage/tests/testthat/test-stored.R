# stored-fits.R made these files. Each holds fits, and what they gave when they were made.
for (file in list.files(test_path(), "^layout-.*rds$", full.names = TRUE)) test_that(paste(basename(file), "opens whole"), {
  stored <- readRDS(file)
  for (name in names(stored$fits)) {
    fit <- stored$fits[[name]]
    seen <- stored$seen[[name]]
    expect_match(printed(fit), "Coefficients")
    expect_match(printed(summary(fit)), "Std. [Ee]rr.")
    expect_equal(confint(fit), seen$limits)
    expect_equal(fitted(fit), seen$fitted, tolerance = 1e-6)
    expect_equal(unname(weights(fit)), seen$weights, tolerance = 1e-6)
    table <- suppressWarnings(estimates_table(fit)$table)
    expect_named(table, names(seen$table))
    expect_equal(table[c("term", "estimate", "std.error")], seen$table[c("term", "estimate", "std.error")], tolerance = 1e-6)
    expect_equal(residuals(fit, "response"), model.frame(fit)$symptoms - seen$fitted, tolerance = 1e-6)
    expect_equal(drop(exp(model.matrix(fit) %*% coef(fit))), seen$fitted, tolerance = 1e-6)
    expect_equal(marginal_means(fit)$table$estimate, weighted.mean(seen$fitted, seen$weights), tolerance = 1e-6)
  }
  expect_equal(tryCatch(sensitivity(stored$fits$sor, 2), warning = function(w) "warned", error = conditionMessage), "warned")
  expect_same_fit(suppressWarnings(check(stored$fits$sor))$recommended, stored$fits$recommended)
  if (!is.null(stored$fits$local$internal$memories)) {
    expect_same_fit(suppressWarnings(eval(stored$fits$local$call)), stored$fits$local)
  }
  few <- children[children$id %in% unique(children$id)[1:45], ]
  expect_same_fit(suppressWarnings(update(stored$fits$clustered)), stored$fits$clustered)
  expect_equal(lapply(list(NULL, few[1:9, ]), predict, object = stored$dropout, "response", TRUE, "confidence"), stored$predicted)
})

test_that("a stored fit whose estimates have since been corrected is never passed off as the new one", {
  fit <- readRDS(test_path("layout-1.rds"))$dropout
  refused(estimates_table(fit), "other estimates for the saved call")
  refused(weights(fit), "other estimates for the saved call")
  skip_if_not_installed("emmeans")
  means <- emmeans::emmeans(fit, ~girl, at = list(age = 9))
  expect_equal(summary(means)$emmean, unname(predict(fit, data.frame(girl = 0:1, age = 9))))
  expect_match(printed(means), "The saved fit has no weights")
})
