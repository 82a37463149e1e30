mine <- function(x) x

test_that("a fit that was made for one group is updated for that group", {
  settings <- new.env()
  fits <- lapply(0:1, function(sex) {
    settings$sex <- sex
    weighted(symptoms ~ time, subset = girl == settings$sex)
  })
  boys <- by_weighted_glm(symptoms ~ time + age, data = drawn[drawn$girl == 0, ])
  expect_equal(coef(update(fits[[1]], . ~ . + age)), coef(boys), tolerance = 1e-6)
  skip_if_not_installed("data.table")
  script <- list2env(list(weighted = weighted, .datatable.aware = TRUE), parent = globalenv())
  groups <- evalq(data.table::data.table(sex = 0:1, cut = c(6, 10))[
    , list(fit = list(weighted(symptoms ~ I(age > .BY$cut), subset = girl == .BY$sex))), by = c("sex", "cut")
  ], script)
  boys <- by_weighted_glm(symptoms ~ I(age > 6) + time, data = drawn[drawn$girl == 0, ])
  expect_equal(unname(coef(update(groups$fit[[1]], . ~ . + time))), unname(coef(boys)), tolerance = 1e-6)
})

test_that("a look-up among the sampled says nothing of the cohort", {
  described <- function(...) {
    printed(table_one(sor(symptoms ~ time, referred ~ 1, id = id, family = "poisson", method = "ipw", cohort = everyone,
                          data = children, ...), "age"))
  }
  boys <- children[children$girl == 0, ]
  expect_match(described(subset = !id %in% boys$id), "cohort is not shown")
  expect_match(described(subset = id %in% boys$id | age > 9), "cohort is not shown")
  all_boys <- everyone[everyone$girl == 0, ]
  expect_match(described(subset = id %in% all_boys$id), paste0("Cohort.* ", length(unique(all_boys$id)), " "))
})

test_that("the response is no covariate of the auxiliary model, however it is written", {
  refused(update(usual, w1.formula = referred ~ mine(symptoms > 1)), "w1.formula uses the response")
  refused(update(usual, w2.formula = ~ I(children[["symptoms"]] > 1)), "w2.formula uses the response")
  refused(update(usual, children$symptoms ~ girl, w1.formula = referred ~ I(symptoms > 1)), "uses the response")
  expect_same_fit(update(usual, w2.formula = ~ mine(time > 0) + symptoms - symptoms), usual)
  earlier <- function(y) c(0, y[-length(y)])
  expect_same_fit(
    update(usual, w1.formula = referred ~ I(time > 0) + earlier(symptoms)),
    update(usual, w1.formula = referred ~ I(time > 0) + last, data = transform(children, last = earlier(symptoms)))
  )
})

test_that("a column comes before R's pi as the ratio, and after the script's", {
  expect_same_fit(update(usual, pi1.pi0.ratio = pi, data = transform(children, pi = 5)), usual)
  expect_same_fit(update(usual, pi1.pi0.ratio = 1 / pi, data = transform(children, pi = 0.2)), usual)
  pi <- 5
  expect_same_fit(update(usual, pi1.pi0.ratio = pi, data = transform(children, pi = 2)), usual)
})

test_that("strata that depend on the whole cohort are taken from it with no warning", {
  older <- function(age) age > median(age)
  cohort <- everyone[everyone$time == 0, c("id", "referred", "age")]
  fit <- function(...) sor(symptoms ~ time, referred ~ 1, id = id, family = "poisson", method = "ipw", data = children, ...)
  expect_warning(by_term <- fit(cohort = cohort, strata = ~ older(age)), NA)
  expect_same_fit(by_term, fit(cohort = transform(cohort, half = older(age)), strata = ~half))
})

test_that("a logged response that only R can work out has ratios of geometric means", {
  for (formula in c(log(mine(symptoms) + 1) ~ girl, log1p(drawn$symptoms) ~ girl)) {
    fit <- weighted(formula, family = "normal")
    judge <- by_weighted_glm(formula, family = gaussian)
    expect_equal(as.data.frame(estimates_table(fit, exponentiate = TRUE))$estimate, unname(exp(coef(judge))), tolerance = 1e-6)
    expect_equal(model.frame(fit)[[1]], log1p(drawn$symptoms))
    expect_equal(predict(fit, drawn[1:2, ]), predict(judge, drawn[1:2, ]), tolerance = 1e-6)
  }
})

test_that("emmeans does not ask for a column that the formula takes out", {
  skip_if_not_installed("emmeans")
  data <- transform(drawn, notes = replace(age, 1, NA))
  means <- function(formula) summary(emmeans::emmeans(weighted(formula, data = data), "site"))$emmean
  expect_equal(means(symptoms ~ notes + site * girl + offset(log(age)) - notes), means(symptoms ~ site * girl + offset(log(age))))
})

test_that("the notes on counterfactuals do not say that covariates are held at a mean", {
  skip_if_not_installed("emmeans")
  fit <- weighted(symptoms ~ site + age)
  means <- printed(suppressWarnings(emmeans::emmeans(fit, "site", counterfactuals = "site")))
  expect_match(means, "averages over the sample")
  expect_false(grepl("sample's mean", means))
})
