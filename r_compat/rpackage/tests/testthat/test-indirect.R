young <- by_weighted_glm(symptoms ~ time, data = drawn[drawn$age < 8, ])

expect_coefs <- function(fit, judge) expect_equal(unname(coef(fit)), unname(coef(judge)), tolerance = 1e-6)

test_that("get() and eval() reach the column, and not a leftover variable", {
  age <- sort(drawn$age)
  p <- rev(drawn$p)
  name <- "age"
  condition <- quote(age < 8)
  column <- function(name) get(name, parent.frame())
  expect_coefs(weighted(symptoms ~ time, subset = get(name) < 8), young)
  expect_coefs(weighted(symptoms ~ time, subset = eval(condition)), young)
  expect_coefs(weighted(symptoms ~ time, subset = eval(parse(text = "age < 8"))), young)
  expect_coefs(weighted(symptoms ~ time, subset = eval(bquote(age < .(2 * 4)))), young)
  expect_coefs(update(weighted(symptoms ~ time), subset = "get(name) < 8"), young)
  expect_coefs(weighted(symptoms ~ time, subset = column(name) < 8), young)
  chance <- "p"
  fit <- sor(symptoms ~ time, id = get("id"), family = poisson, method = "ipw", sampling = get(chance), data = drawn)
  expect_coefs(fit, by_weighted_glm(symptoms ~ time))
  refused(weighted(symptoms ~ time, subset = get(site) < 8), "site is a column")
  response <- "symptoms"
  refused(update(usual, subset = get(response) > 0), "depends on symptoms")
})

test_that("a term in get() or eval() predicts, and is set, as its column is", {
  girl <- 0
  name <- "girl"
  years <- quote(age + time)
  fit <- weighted(symptoms ~ get("time") + time:get(name) + eval(years))
  judge <- by_weighted_glm(symptoms ~ time + time:girl + I(age + time))
  expect_equal(coef(fit), coef(judge), tolerance = 1e-6)
  name <- "age"
  expect_equal(predict(fit, drawn[1:9, ]), predict(judge, drawn[1:9, ]), tolerance = 1e-6)
  as_girls <- weighted.mean(predict(judge, transform(drawn, girl = 1), type = "response"), 1 / drawn$p)
  expect_equal(marginal_means(fit, list(girl = 1))$table$estimate, as_girls, tolerance = 1e-6)
  expect_equal(update(usual, . ~ . + get(name))$coefnames[4], "age")
  expect_coefs(weighted(symptoms ~ get("age", drawn)), by_weighted_glm(symptoms ~ age))
})

test_that("marginal_means refuses a term that it cannot set", {
  name <- "girl"
  for (formula in list(symptoms ~ girl + time:drawn$girl, symptoms ~ girl + I(time * drawn[[name]]),
                       symptoms ~ girl + time:with(drawn, get(name)))) {
    refused(marginal_means(weighted(formula), list(girl = 0:1)), "cannot set girl inside")
  }
  means <- function(formula) marginal_means(weighted(formula), list(girl = 0:1))$table
  expect_equal(means(symptoms ~ I(girl - mean(drawn$girl)) + log(drawn$age)), means(symptoms ~ girl + log(age)), tolerance = 1e-6)
})

test_that("text takes a function's variable, and not a global one", {
  assign("limit", 11, globalenv())
  on.exit(rm("limit", envir = globalenv()))
  mapped <- function(limit) {
    lapply("symptoms ~ I(age > limit - 2)", sor, id = id, family = poisson, method = "ipw", sampling = p, data = drawn,
           subset = "age < limit")[[1]]
  }
  fit <- mapped(8)
  judge <- by_weighted_glm(symptoms ~ I(age > 6), data = drawn[drawn$age < 8, ])
  for (again in list(fit, update(fit), eval(fit$call))) expect_coefs(again, judge)
  written <- function(limit) sor("symptoms ~ I(age > limit)", id = id, family = poisson, method = "naive", data = drawn)
  expect_coefs(update(written(6)), by_glm(symptoms ~ I(age > 6), drawn))
  refused((function(limit) weighted("symptoms ~ I(age > limit)"))(8), "cannot tell which limit")
  refused((function(limit) weighted(symptoms ~ time, subset = "age < limit"))(8), "cannot tell which limit")
})

test_that("subset takes row numbers", {
  fit <- weighted(symptoms ~ time, subset = which(age < 8))
  expect_coefs(fit, young)
  expect_match(printed(summary(fit)), "Subgroup: which(age < 8)", fixed = TRUE)
  expect_coefs(weighted(symptoms ~ time, subset = -which(age >= 8)), young)
  expect_coefs(weighted(symptoms ~ time, subset = as.numeric(age < 8)), young)
  refused(weighted(symptoms ~ time, subset = girl + 1), "more than once")
  for (rows in list(c(-1, 2), c(1, NA), 1e6, 2.5)) refused(weighted(symptoms ~ time, subset = rows), "row numbers from 1 to")
  refused(update(usual, subset = which(symptoms > 0)), "depends on symptoms")
})

test_that("an id that R writes as 1e+05 is matched to that number", {
  fit <- function(in_data, in_cohort) {
    sor(symptoms ~ time, referred ~ 1, id = id, family = poisson, method = "ipw",
        data = transform(children, id = in_data(id * 1e5)), cohort = transform(everyone, id = in_cohort(id * 1e5)))
  }
  expected <- fit(identity, identity)
  expect_same_fit(fit(factor, identity), expected)
  expect_same_fit(fit(identity, as.character), expected)
})

test_that("a fit that was made inside with() has the frame's other columns", {
  fit <- with(drawn, sor(symptoms ~ time, id = id, family = poisson, method = "ipw", sampling = p))
  expect_equal(marginal_means(fit, by = "site")$table, marginal_means(weighted(symptoms ~ time), by = "site")$table)
})
