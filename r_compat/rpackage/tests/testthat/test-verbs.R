gaps <- transform(drawn, age = replace(age, c(2, 9), NA))

test_that("residuals, weights and family are glm's", {
  d <- transform(gaps, of = symptoms + 1 + id %% 3)
  for (model in list(
    list(symptoms ~ girl + age, poisson()), list(cbind(symptoms, of - symptoms) ~ age, binomial("probit")),
    list(symptoms + 1 ~ age, Gamma("log")), list(symptoms ~ age, gaussian()), list(symptoms + 1 ~ age, inverse.gaussian())
  )) {
    fit <- suppressWarnings(weighted(model[[1]], family = model[[2]], data = d))
    judge <- suppressWarnings(by_weighted_glm(model[[1]], family = model[[2]], data = d, na.action = na.exclude))
    for (type in c("response", "working")) expect_equal(residuals(fit, type), residuals(judge, type), tolerance = 1e-5)
    expect_equal(resid(fit), residuals(judge, "pearson") * sqrt(d$p) / sigma(fit), tolerance = 1e-5)
    expect_equal(unname(weights(fit)), ifelse(is.na(d$age), NA, 1 / d$p))
    expect_equal(family(fit)[c("family", "link")], model[[2]][c("family", "link")])
  }
  expect_equal(residuals(usual, "response"), children$symptoms - fitted(usual))
  # Under SOR a Pearson residual is about the mean in the sample, which is above the population's.
  expect_lt(abs(mean(residuals(usual))), 0.02)
  expect_gt(mean(residuals(usual, "response")), 0.1)
  refused(residuals(usual, "deviance"), "Choose from: pearson")
  refused(weights(usual, "working"), "not available")
  refused(AIC(usual), "no likelihood")
  refused(deviance(usual), "no likelihood")
})

test_that("sigma is the population's residual standard deviation", {
  fit <- weighted(symptoms ~ age, family = gaussian)
  expect_equal(sigma(fit), sqrt(weighted.mean(residuals(fit, "response")^2, 1 / drawn$p)), tolerance = 1e-6)
  refused(sigma(update(fit, dispersion.formula = ~time)), "each row has its own")
  counts <- weighted(I(symptoms * (1 + id %% 3)) ~ age, family = "negative_binomial")
  refused(sigma(counts), "no sigma")
  expect_equal(residuals(counts), residuals(counts, "response") / sqrt(family(counts)$variance(fitted(counts))))
})

test_that("anova and drop1 give survey's Wald tests", {
  skip_if_not_installed("survey")
  fit <- weighted(symptoms ~ site * girl + poly(age, 2))
  judge <- by_survey(symptoms ~ site * girl + poly(age, 2))
  # survey multiplies the sandwich by n / (n - 1).
  by_judge <- function(terms, model = judge) {
    c(survey::regTermTest(model, terms, df = Inf)$chisq) * fit$n.clusters / (fit$n.clusters - 1)
  }
  table <- anova(fit)
  expect_equal(table$Df, c(2, 1, 2, 2))
  expect_equal(table$Chisq, unname(sapply(labels(terms(judge)), by_judge)), tolerance = 1e-5)
  expect_equal(table$`Pr(>Chi)`, pchisq(table$Chisq, table$Df, lower.tail = FALSE))
  expect_equal(row.names(drop1(fit)), c("poly(age, 2)", "site:girl"))
  expect_equal(drop1(fit, ~ girl:site, test = "Chisq")$Chisq, table["site:girl", "Chisq"])
  expect_equal(anova(update(fit, . ~ . - site:girl), fit)$Chisq, c(NA, table["site:girl", "Chisq"]))
  expect_equal(anova(fit, weighted(symptoms ~ site * girl + I(age * 1e6)))$Chisq[2],
               unname((coef(fit) / fit$se.coefs)["poly(age, 2)2"]^2))
  expect_equal(c(survey::regTermTest(fit, ~site, df = Inf)$p), table["site", "Pr(>Chi)"])
  expect_equal(c(survey::regTermTest(fit, ~site)$p), table["site", "Pr(>Chi)"], tolerance = 0.02)

  refused(anova(fit, weighted(symptoms ~ time)), "nested")
  refused(anova(weighted(symptoms ~ girl, subset = age < 9), fit), "different rows")
  refused(anova(fit, fit), "one model")
  refused(anova(fit, test = "LRT"), "Choose from: Wald")
  refused(anova(fit, dispersion = 2), "no argument dispersion")
  refused(drop1(fit, k = 3), "no argument k")
  refused(drop1(fit, "time"), "not a term")
})

test_that("under t, a test of one coefficient is that of the table", {
  fit <- weighted(symptoms ~ girl + site, cluster = clinic)
  expect_equal(anova(fit)["girl", "Pr(>F)"], estimates_table(fit)$table$p.value[2])
  expect_equal(anova(fit)$Den.Df[1], fit$df[2])
  expect_equal(anova(fit)$`Pr(>F)`, with(anova(fit), pf(F, Df, Den.Df, lower.tail = FALSE)))
  skip_if_not_installed("survey")
  expect_warning(survey::regTermTest(fit, ~site), "number of rows")
  expect_silent(survey::regTermTest(fit, ~site, df = df.residual(fit)))
})

test_that("model.frame, model.matrix and predict take new data as they do for glm", {
  formula <- symptoms ~ site + girl * time + splines::ns(age, 3) + offset(time / 10)
  fit <- weighted(formula)
  judge <- by_weighted_glm(formula)
  new <- transform(gaps[1:12, ], girl = 1)
  frame <- model.frame(terms(judge), new, xlev = judge$xlevels)
  expect_equal(model.matrix(fit, data = new), model.matrix(terms(judge), frame))
  expect_equal(as.matrix(model.frame(fit, data = new)[-2]), as.matrix(frame[-2]))
  expect_equal(nrow(model.frame(fit, new, na.action = na.pass)), 12)
  expect_equal(model.matrix(fit, model.frame(fit)), model.matrix(fit))
  expect_equal(suppressWarnings(predict(fit, new, na.action = na.omit)), predict(judge, new)[!is.na(new$age)], tolerance = 1e-6)
  refused(model.matrix(fit, contrasts.arg = list(site = "contr.sum")), "no argument contrasts.arg")
  refused(model.frame(fit, subset = age < 8), "no argument subset")
  refused(summary(fit, dispersion = 2), "no argument dispersion")
  refused(predict(fit, type = "terms"), "Choose from: link")
  refused(confint(fit, "gril"), "no coefficient gril")
})

test_that("augment puts each row's values beside it", {
  skip_if_not_installed("broom")
  fit <- suppressWarnings(weighted(symptoms ~ girl + log(age), data = gaps))
  judge <- by_weighted_glm(symptoms ~ girl + log(age), data = gaps)
  table <- broom::augment(fit, type.residuals = "response")
  expect_equal(table$.rownames, names(fitted(judge)))
  expect_equal(cbind(table$.fitted, table$.resid), unname(cbind(predict(judge), residuals(judge, "response"))), tolerance = 1e-6)
  expect_equal(which(is.na(broom::augment(fit, data = gaps)$.fitted)), c(2, 9))
  new <- broom::augment(fit, newdata = drawn[1:3, ], type.predict = "response", se_fit = TRUE, interval = "confidence")
  expect_equal(new$.fitted, unname(predict(judge, drawn[1:3, ], "response")), tolerance = 1e-6)
  expect_equal(new$.upper, new$.fitted * exp(qnorm(0.975) * new$.se.fit / new$.fitted))
  refused(broom::augment(fit, data = gaps[order(gaps$age), ]), "in their order")
})

test_that("64-bit integers are numbers", {
  skip_if_not_installed("bit64")
  d <- transform(drawn, years = round(age))
  judge <- by_weighted_glm(symptoms ~ years, data = d)
  d$years <- bit64::as.integer64(d$years)
  fit <- weighted(symptoms ~ years, data = d)
  new <- data.frame(years = c(7, 7.5))
  expect_equal(predict(fit, new), predict(judge, new), tolerance = 1e-6)
  expect_equal(predict(fit, d[1:3, ]), predict(judge)[1:3], tolerance = 1e-6)
})

test_that("a name with an accent is a column in the C locale too", {
  before <- Sys.getlocale("LC_CTYPE")
  on.exit(Sys.setlocale("LC_CTYPE", before))
  Sys.setlocale("LC_CTYPE", "C")
  name <- rawToChar(as.raw(c(0xc3, 0xa2, 0x67, 0x65)))
  d <- drawn
  d[[name]] <- d$age
  column <- as.name(name)
  fit <- eval(bquote(weighted(symptoms ~ .(column) + rev(rev(.(column)^2)), data = d, subset = .(column) < 9)))
  judge <- by_weighted_glm(symptoms ~ age + I(age^2), subset = quote(age < 9))
  expect_equal(unname(coef(fit)), unname(coef(judge)), tolerance = 1e-6)
})

test_that("with a term for each cluster, the other terms keep their tests and their plot", {
  d <- transform(drawn, area = factor(clinic %% 10))
  fit <- suppressWarnings(weighted(symptoms ~ time + area, data = d, cluster = area))
  expect_equal(coef(fit), coef(by_weighted_glm(symptoms ~ time + area, data = d)), tolerance = 1e-6)
  expect_equal(names(which(is.finite(fit$se.coefs))), "time")
  expect_equal(df.residual(fit), fit$df[2])
  expect_equal(anova(suppressWarnings(update(fit, . ~ . - time)), fit)$`Pr(>F)`[2], summary(fit)$p[2], tolerance = 1e-4)
  pdf(NULL)
  on.exit(dev.off())
  expect_equal(plot(fit)["time", -1], confint(fit)["time", ])
})

test_that("weights warn where the ratio varies and there is no pi0", {
  d <- transform(children, ratio = 5 + 5 * girl)
  fit <- sor(symptoms ~ girl, referred ~ 1, id = id, family = poisson, method = "ipw", pi1.pi0.ratio = ratio, data = d)
  for (verb in c(weights, row_weights)) {
    expect_warning(verb(fit), "how large each sampling stratum", class = "ModelWarning")
    expect_silent(verb(usual))
    expect_silent(verb(update(fit, method = "naive")))
    expect_equal(unname(expect_silent(verb(update(fit, pi0 = 0.5 / ratio)))), ifelse(d$referred == 1, 2, 2 * d$ratio))
  }
})

test_that("a level that is NA was asked for, and the text NA was not", {
  d <- transform(drawn, smokes = ifelse(id %% 4 == 0, NA, girl))
  for (formula in c(symptoms ~ addNA(smokes), symptoms ~ factor(smokes, exclude = NULL) + I(cbind(age, time)))) {
    expect_equal(coef(expect_silent(weighted(formula, data = d))), coef(by_weighted_glm(formula, data = d)), tolerance = 1e-6)
  }
  d$both <- cbind(d$age, d$time)
  expect_silent(weighted(symptoms ~ addNA(smokes) + both, data = d))
  expect_warning(weighted(symptoms ~ factor(paste(smokes)), data = d), "taken as a level. If it means missing, make it NA.$")
})
