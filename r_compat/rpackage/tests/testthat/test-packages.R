# The weighted mean of glm's predictions, with some columns set for everyone.
standardised <- function(judge, ..., data = drawn) {
  weighted.mean(predict(judge, transform(data, ...), type = "response"), 1 / data$p)
}

test_that("emmeans' proportional weights stand for the population", {
  skip_if_not_installed("emmeans")
  formula <- symptoms ~ site + factor(referred)
  fit <- weighted(formula)
  means <- summary(emmeans::emmeans(fit, ~site, weights = "proportional", regrid = "response"))
  expect_equal(means$rate[1], standardised(by_weighted_glm(formula), site = "west"), tolerance = 1e-6)
  expect_false(any(grepl("population", attr(means, "mesg"))))
  expect_warning(emmeans::emmeans(fit, "site", counterfactuals = "site"), "over the sample")
  expect_equal(summary(emmeans::emmeans(weighted(symptoms ~ 1), ~1))$emmean, log(weighted.mean(drawn$symptoms, 1 / drawn$p)))
  said <- function(fit, ...) printed(emmeans::emmeans(fit, ~site, ...))
  expect_match(said(fit, data = drawn), "do not stand for the population")
  expect_match(said(weighted(symptoms ~ site + age)), "sample's mean, which is not the population's: age")
  expect_match(said(update(usual, . ~ site + girl, pi1.pi0.ratio = 5 + children$girl)), "how large each stratum")
})

test_that("emmeans takes dates, scores, counts and a logged response", {
  skip_if_not_installed("emmeans")
  d <- transform(drawn, date = as.Date("2020-01-01") + 30 * time + id %% 50)
  means <- function(fit, ...) summary(emmeans::emmeans(fit, ~girl, ...))
  for (formula in list(symptoms ~ girl + date, symptoms ~ girl + as.numeric(site), symptoms ~ girl)) {
    expect_equal(means(weighted(formula, data = d))$emmean, means(by_weighted_glm(formula, data = d))$emmean, tolerance = 1e-6)
  }
  counts <- weighted(symptoms ~ girl, family = "negative_binomial", data = transform(d, symptoms = symptoms * (1 + id %% 3)))
  expect_equal(names(means(counts, type = "response"))[2], "response")
  logged <- weighted(log(symptoms + 1) ~ girl, family = gaussian)
  expect_equal(means(logged, type = "response", bias.adjust = TRUE)$response,
               exp(means(logged)$emmean) * (1 + logged$dispersion / 2) - 1)
})

test_that("emmeans has each contrast's degrees of freedom", {
  skip_if_not_installed("emmeans")
  fit <- weighted(symptoms ~ girl + site, cluster = clinic)
  difference <- summary(emmeans::contrast(emmeans::emmeans(fit, ~girl), "revpairwise"))
  expect_equal(difference$df, estimates_table(fit)$table$df[2])
  expect_equal(summary(emmeans::emmeans(usual, ~girl))$df, c(Inf, Inf))
})

test_that("mice's D1 has a p value, also with a cohort", {
  skip_if_not_installed("mice")
  skip_if_not_installed("mitml")
  d <- children[c("id", "symptoms", "referred", "time", "age", "site")]
  d$age[seq(1, nrow(d), 9)] <- NA
  imputed <- mice::mice(d, m = 5, maxit = 1, printFlag = FALSE, seed = 1)
  known <- everyone[c("id", "time", "referred")]
  full <- with(imputed, sor(symptoms ~ age + site, referred ~ 1, id = id, family = poisson, method = "ipw", cohort = known))
  null <- with(imputed, sor(symptoms ~ age, referred ~ 1, id = id, family = poisson, method = "ipw", cohort = known))
  estimates <- sapply(full$analyses, coef)[3:4, ]
  within <- Reduce(`+`, lapply(full$analyses, vcov))[3:4, 3:4] / 5
  increase <- (1 + 1 / 5) * mean(diag(var(t(estimates)) %*% solve(within)))
  statistic <- mahalanobis(rowMeans(estimates), c(0, 0), within) / 2 / (1 + increase)
  test <- unname(mice::D1(full, null)$result[1, ])
  expect_true(test[3] > 200 && test[3] < length(unique(d$id)))
  expect_equal(test[4], pf(statistic, 2, test[3], lower.tail = FALSE))
  expect_equal(mice::pool(full)$pooled$dfcom[1], length(unique(d$id)) - 4)
})

test_that("marginaleffects averages over the population, or warns", {
  skip_if_not_installed("marginaleffects")
  over <- function(v) pmax(v - 8, 0)
  formula <- symptoms ~ girl * referred + site + over(age) + offset(time / 10)
  fit <- weighted(formula)
  judge <- by_weighted_glm(formula)
  expect_silent(effect <- marginaleffects::avg_comparisons(fit, variables = "girl", wts = TRUE))
  expect_equal(effect$estimate, standardised(judge, girl = 1) - standardised(judge, girl = 0), tolerance = 1e-6)
  theirs <- marginaleffects::avg_slopes(judge, newdata = drawn, variables = c("age", "site"), wts = 1 / drawn$p, vcov = vcov(fit))
  ours <- marginaleffects::avg_slopes(fit, variables = c("age", "site"), wts = "(weights)")
  expect_equal(cbind(ours$estimate, ours$std.error), cbind(theirs$estimate, theirs$std.error), tolerance = 1e-3)
  expect_warning(marginaleffects::avg_predictions(fit, by = "site"), "over the sample")
  expect_warning(marginaleffects::avg_comparisons(fit, variables = "girl"), "over the sample")
  expect_warning(marginaleffects::comparisons(fit, variables = "girl", comparison = "ratioavg"), "over the sample")
  expect_error(marginaleffects::inferences(effect, method = "boot", R = 2))
  expect_silent(rows <- marginaleffects::predictions(fit, newdata = drawn[1:3, ], type = "response"))
  expect_equal(rows$std.error, unname(predict(fit, drawn[1:3, ], "response", TRUE)$se.fit), tolerance = 1e-4)
  expect_equal(marginaleffects::hypotheses(fit, "girl = 0")$p.value[[1]], estimates_table(fit)$table$p.value[2], tolerance = 1e-4)
  refused(marginaleffects::predictions(fit, vcov = "HC3"), "own sandwich")
  clustered <- weighted(symptoms ~ girl, cluster = clinic)
  expect_warning(marginaleffects::predictions(clustered), "df = ")
  expect_silent(marginaleffects::avg_comparisons(clustered, wts = TRUE, df = df.residual(clustered)))
})

test_that("parameters gives the fit's own table", {
  skip_if_not_installed("parameters")
  for (fit in list(usual, weighted(symptoms ~ girl + site, cluster = clinic))) {
    theirs <- parameters::model_parameters(fit, ci = 0.9, exponentiate = TRUE)
    ours <- estimates_table(fit, TRUE, 0.9)$table
    expect_equal(unname(as.list(theirs[c("Coefficient", "CI_low", "CI_high", "p")])),
                 unname(as.list(ours[c("estimate", "conf.low", "conf.high", "p.value")])))
    expect_equal(theirs$df_error, rep_len(fit$df, nrow(ours)))
    expect_match(suppressMessages(printed(theirs)), "girl")
  }
  tables <- lapply(list(a = usual, b = usual), parameters::model_parameters)
  expect_equal(parameters::compare_parameters(tables$a, tables$b)[[4]], unname(coef(usual)))
  expect_error(parameters::model_parameters(usual, bootstrap = TRUE), "bootstrap of the rows")
})

test_that("emmeans counts a level that is NA, and takes labelled integers", {
  skip_if_not_installed("emmeans")
  skip_if_not_installed("haven")
  d <- transform(drawn, gaps = factor(ifelse(site == "west", NA, as.character(site))))
  d$unknown <- addNA(d$gaps)
  d$sex <- haven::labelled(as.integer(d$girl), c(boy = 0L, girl = 1L))
  d$visit <- haven::labelled(as.integer(d$time), c(first = 0L))
  means <- function(fit, ...) summary(emmeans::emmeans(fit, ~referred, ...))$emmean
  judge <- by_weighted_glm(symptoms ~ site + referred)
  fit <- weighted(symptoms ~ unknown + referred, data = d)
  expect_equal(means(fit), means(judge), tolerance = 1e-6)
  expect_equal(means(fit, weights = "proportional")[1], weighted.mean(predict(judge, transform(d, referred = 0)), 1 / d$p),
               tolerance = 1e-6)
  said <- capture.output(expect_error(means(weighted(symptoms ~ addNA(gaps) + referred, data = d))), type = "message")
  expect_match(paste(said, collapse = " "), "rows where gaps is missing")
  expect_equal(means(weighted(symptoms ~ sex + visit + referred, data = d)),
               means(by_weighted_glm(symptoms ~ girl + time + referred)), tolerance = 1e-6)
  labelled <- weighted(symptoms ~ haven::as_factor(sex) + visit, data = d)
  expect_equal(predict(labelled, d[1:9, ]), predict(by_weighted_glm(symptoms ~ girl + time), d[1:9, ]), tolerance = 1e-6)
})

test_that("emmeans does not say that an offset which was given is at its mean", {
  skip_if_not_installed("emmeans")
  said <- printed(emmeans::emmeans(weighted(symptoms ~ site + offset(log(age))), ~site, offset = 0))
  expect_match(said, "Unless you gave offset")
  expect_false(grepl("Held at", said))
})

test_that("marginaleffects weights the user's own rows, is quiet on a grid, and has the fit's intervals", {
  skip_if_not_installed("marginaleffects")
  formula <- symptoms ~ girl + age
  fit <- weighted(formula)
  judge <- by_weighted_glm(formula)
  girls <- `row.names<-`(drawn[drawn$girl == 1, ], NULL)
  expect_equal(marginaleffects::avg_comparisons(fit, variables = "girl", newdata = girls, wts = TRUE)$estimate,
               standardised(judge, girl = 1, data = girls) - standardised(judge, girl = 0, data = girls), tolerance = 1e-6)
  refused(marginaleffects::avg_predictions(fit, newdata = transform(girls, age = 0), wts = TRUE), "must be a fitted row")
  expect_warning(marginaleffects::avg_predictions(fit, newdata = girls), "over the sample")
  datagrid <- marginaleffects::datagrid
  expect_warning(marginaleffects::avg_predictions(fit, newdata = datagrid(age = 8, grid_type = "counterfactual")), "over the sample")
  grid <- datagrid(model = fit, age = 7:8, girl = 0)
  expect_silent(marginaleffects::avg_predictions(fit, newdata = datagrid(age = 8, girl = 0)))
  expect_silent(marginaleffects::avg_slopes(fit, newdata = grid))
  expect_silent(marginaleffects::avg_comparisons(fit, newdata = data.frame(age = 8, girl = 0)))
  rows <- marginaleffects::predictions(fit, newdata = girls[1:3, ])
  expect_equal(cbind(rows$estimate, rows$conf.low, rows$conf.high),
               unname(predict(fit, girls[1:3, ], "response", interval = "confidence")), tolerance = 1e-5)
})

test_that("mice warns once if it gives every coefficient the few degrees of freedom of a rare level", {
  skip_if_not_installed("mice")
  d <- transform(drawn, rare = id %in% unique(id)[1:3])
  pooled <- function(formula, ...) {
    fit <- suppressWarnings(weighted(formula, data = d, cov.type = "bias_reduced", t.reference = TRUE))
    capture_warnings(mice::pool(mice::as.mira(list(fit, fit)), ...))
  }
  said <- pooled(symptoms ~ time + rare)
  expect_length(said, 1)
  expect_match(said, "degrees of freedom of rareTRUE.*dfcom = ")
  expect_length(c(pooled(symptoms ~ time + rare, dfcom = 100), pooled(symptoms ~ time + girl)), 0)
})
