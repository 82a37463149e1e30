test_that("the fit and its summary have SOR's fields", {
  expect_named(usual[1:5], c("coefs", "se.coefs", "coefnames", "call", "family"))
  expect_named(summary(usual)[1:7], c("coefs", "se.coefs", "wald.test", "p", "coefnames", "family", "call"))
  expect_equal(usual$se, sqrt(diag(vcov(usual))))
  expect_equal(confint(usual, "girl", 0.9), confint.default(usual, "girl", 0.9))
  expect_equal(summary(usual)$p, round(2 * pnorm(-abs(summary(usual)$wald.test)), 8))
  expect_output(print(summary(usual)), "Estimates +Std. Err. +wald +p\n\\(Intercept\\).*Distribution:  Poisson")
})

test_that("a fit that did not converge says so wherever it goes", {
  fit <- suppressWarnings(update(usual, maxit = 1, CORSTR = "ar1"))
  expect_output(print(fit), "NOT CONVERGED")
  expect_output(print(summary(fit)), "NOT CONVERGED")
  expect_true(all(is.na(confint(fit))))
  expect_error(predict(fit), "converge")
})

test_that("the sensitivity analysis is the fit at other ratios", {
  table <- sensitivity(usual, 2, where = girl == 1)$estimates
  expect_equal(table$estimate[table$multiple == 2], update(usual, pi1 = 5 * (1 + children$girl))$coefs, tolerance = 1e-6)
  expect_output(print(sensitivity(usual, c(0.5, 2))), "x0.5")
})

test_that("the recommended fit has an R call that gives it again", {
  d <- transform(children, symptoms = symptoms * (1 + 3 * (id %% 3 == 0)), p = 0.1 + 0.05 * girl)
  fit <- suppressWarnings(update(usual, data = d, support = 0:150, CORSTR = "exchangeable"))
  for (checked in suppressWarnings(list(check(fit), check(fit, p)))) {
    chosen <- checked$recommended
    expect_false(chosen$method == "SOR")
    expect_same_fit(suppressWarnings(update(chosen)), chosen)
    expect_equal(predict(reread(chosen)), predict(chosen))
    expect_output(print(checked), "Recommended: sor(y.formula = symptoms ~", fixed = TRUE)
    expect_true(any(checked$assumptions$rejected))
  }
})

test_that("a logged response has ratios of geometric means, and no other transformation has ratios", {
  skip_if_not_installed("broom")
  d <- data.frame(id = 1:200, x = 0:1, p = rep(c(0.3, 0.9), each = 100), level = exp(2 + sin(1:200) + 0:1 / 2))
  fit <- sor(log(level) ~ x, data = d, id = id, sampling = p, method = "ipw", family = "normal")
  expect_equal(broom::tidy(fit, exponentiate = TRUE)$estimate, unname(exp(coef(lm(log(level) ~ x, d, weights = 1 / p)))))
  log <- function(values) log10(values)
  other <- sor(log(level) ~ x, data = d, id = id, sampling = p, method = "ipw", family = "normal")
  expect_error(broom::tidy(other, exponentiate = TRUE), "unless the response is a logarithm")
  expect_null(marginal_means(other, list(x = 0:1))$ratios)
})

test_that("broom and mice take a fit", {
  skip_if_not_installed("broom")
  skip_if_not_installed("mice")
  table <- broom::tidy(usual, conf.int = TRUE, exponentiate = TRUE)
  expect_equal(cbind(table$estimate, table$conf.low, table$conf.high), unname(exp(cbind(coef(usual), confint(usual)))))
  expect_equal(broom::glance(usual)$nobs, nrow(children))
  d <- children[c("id", "symptoms", "referred", "time", "age")]
  d$age[seq(1, nrow(d), 9)] <- NA
  fits <- with(mice::mice(d, m = 3, maxit = 1, printFlag = FALSE),
               sor(symptoms ~ age, referred ~ 1, id = id, family = "poisson", support = 0:30, pi1.pi0.ratio = 5))
  slopes <- sapply(fits$analyses, function(fit) c(fit$coefs[2], vcov(fit)[2, 2]))
  pooled <- summary(mice::pool(fits))[2, ]
  expect_equal(c(pooled$estimate, pooled$std.error^2), c(mean(slopes[1, ]), mean(slopes[2, ]) + 4 / 3 * var(slopes[1, ])))
  expect_true(is.finite(pooled$p.value))
})

test_that("emmeans gives pysor's own predictions", {
  skip_if_not_installed("emmeans")
  d <- children
  d$age[d$age > 10 & d$time > 0] <- NA
  df <- 3
  over <- function(v) pmax(v - 8, 0)
  for (formula in list(
    symptoms ~ site * age, symptoms ~ site + splines::ns(age, df = df), symptoms ~ site + I(age - mean(age, na.rm = TRUE)),
    symptoms ~ site + over(age), symptoms ~ site + offset(log(age)), symptoms ~ C(site, contr.sum) + cut(age, 3)
  )) {
    fit <- unbiased(formula, d, pi1.pi0.ratio = 5)
    means <- as.data.frame(summary(emmeans::emmeans(fit, ~ site + age, at = list(age = c(5, 9))), type = "response"))
    own <- predict(fit, means, "response", se.fit = TRUE)
    expect_equal(cbind(means$rate, means$SE), unname(cbind(own$fit, own$se.fit)), label = deparse(formula))
  }
})

test_that("the parts of a paper have the fit's numbers and the script's words", {
  over <- function(v) pmax(v - 8, 0)
  fit <- sor(symptoms ~ girl + over(age), referred ~ 1, id = id, family = "poisson", method = "ipw", data = children,
             cohort = everyone[c("id", "time", "referred", "age")])
  file <- tempfile(fileext = ".html")
  estimates <- estimates_table(reread(fit), exponentiate = TRUE, file = file)
  expect_equal(estimates$table$conf.low, unname(exp(confint(fit)[, 1])))
  expect_true(any(grepl(">over(age)</th>", readLines(file, warn = FALSE), fixed = TRUE)))
  expect_match(methods_text(fit), "symptoms ~ girl + over(age)", fixed = TRUE)
  first <- children$time == 0
  described <- table_one(fit, c("age", "site"), file = tempfile(fileext = ".docx"))$table
  expect_equal(described$mean[described$variable == "age"],
               c(mean(children$age[first]), weighted.mean(children$age[first], row_weights(fit)[first]), mean(everyone$age)))
  labels <- c("over(age)" = "Years over 8", girl = "Girl", site = "Clinic")
  journal <- estimates_table(fit, TRUE, labels = labels, caption = "Table 2", digits = 1)$text
  expect_match(journal, sprintf("^Table 2.*Girl +%.1f \\(.*Years over 8 .*Subjects", exp(coef(fit)[["girl"]])))
  by_sex <- table_one(fit, c("age", "site"), by = "girl", median = "age", smd = TRUE, labels = labels)
  expect_match(by_sex$text, "SMD.*Clinic, n \\(%\\)")
  expect_equal(subset(by_sex$table, variable == "age" & source == "sample")$median,
               as.vector(tapply(children$age[first], children$girl[first], median)))
  attr(fit$internal$data$girl, "label") <- "Female sex"
  expect_match(estimates_table(fit, digits = 1)$text, "Female sex")
  expect_error(table_one(fit, "age", file = "children.csv"), "ends in .docx")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_equal(plot(fit, exponentiate = TRUE)[, 2:3], exp(confint(fit))[-1, ])
})
