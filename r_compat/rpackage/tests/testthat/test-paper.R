test_that("marginal means are glm's predictions, averaged over the population", {
  over <- function(v) pmax(v - 8, 0)
  d <- transform(drawn, is_girl = girl, day = as.Date("2020-01-01") + 30 * time)
  formula <- symptoms ~ is_girl * site + age + over(age) + day + offset(log(age))
  fit <- weighted(formula, data = d)
  judge <- by_weighted_glm(formula, data = d)
  day <- as.Date("2020-02-01")
  means <- marginal_means(fit, list(is_girl = 0:1, age = c(5, 10.5), day = day), by = "site")
  table <- as.data.frame(means)
  expect_named(table, c("is_girl", "age", "day", "site", "estimate", "std.error", "conf.low", "conf.high"))
  expected <- vapply(seq_len(nrow(table)), function(k) {
    rows <- d[d$site == table$site[k], ]
    rows[c("is_girl", "age", "day")] <- table[k, c("is_girl", "age", "day")]
    weighted.mean(predict(judge, rows, type = "response"), 1 / rows$p)
  }, 1)
  expect_equal(table$estimate, expected, tolerance = 1e-6)
  expect_equal(means$differences$is_girl$estimate, table$estimate[7:12] - table$estimate[1:6])
  expect_equal(means$ratios$is_girl$estimate, table$estimate[7:12] / table$estimate[1:6])
  expect_match(printed(marginal_means(fit, list(site = "east"))), "Averaged over: age, day, is_girl ")
  refused(marginal_means(fit, list(gril = 1)), "gril is not a column")
  refused(marginal_means(fit, list(site = "south")), "level 'south'")
  refused(marginal_means(fit, list(age = 0)), "infinite at age = 0")
  refused(marginal_means(fit, list(age = c(5, 5))), "each once")
})

test_that("the overall mean and its error are survey's", {
  skip_if_not_installed("survey")
  fit <- weighted(symptoms ~ 1)
  judge <- survey::svymean(~symptoms, survey::svydesign(~id, probs = ~p, data = drawn))
  table <- as.data.frame(marginal_means(fit))
  expect_equal(c(table$estimate, table$std.error), unname(c(coef(judge), survey::SE(judge) * sqrt(1 - 1 / fit$n.clusters))))
})

test_that("the report is a page in the script's words", {
  over <- function(v) pmax(v - 8, 0)
  fit <- update(usual, . ~ girl + over(age))
  means <- marginal_means(fit, list(age = c(5, 10)))
  file <- tempfile(fileext = ".html")
  report(reread(fit), file, title = "Symptoms", exponentiate = TRUE, terms = "over(age)", labels = c(girl = "A girl"),
         means = means, describe = "age", sensitivity = list(multiples = 2, where = "girl == 1"))
  page <- paste(readLines(file, warn = FALSE), collapse = "")
  for (text in c("<th>over(age)</th>", "A girl", "Marginal means", sprintf("%.3f", exp(coef(fit)[["girl"]])))) {
    expect_match(page, text, fixed = TRUE)
  }
  expect_false(grepl("`over", page, fixed = TRUE))
  refused(report(usual, file, means = means), "must come from this fit")
  refused(report(usual), "needs a file")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_identical(plot(means, labels = c(age = "Age in years")), means)
  refused(plot(means, against = "time"), "not a covariate that was set")
})

test_that("in a small sample, the recommended call and the stored fit keep t", {
  few <- children[children$id %in% unique(children$id)[1:45], ]
  chosen <- suppressWarnings(check(update(usual, data = few, CORSTR = "m-dependent", Mv = 2)))$recommended
  expect_true(all(is.finite(chosen$df)))
  for (again in suppressWarnings(list(eval(chosen$call), update(chosen), reread(chosen)))) {
    expect_equal(estimates_table(again)$table, estimates_table(chosen)$table, tolerance = 1e-6)
  }
})

test_that("the means print as Python's own do", {
  fit <- sor(symptoms ~ girl * time + age, referred ~ 1, id = id, family = poisson, method = "calibrated", data = children,
             cohort = everyone[c("id", "time", "referred", "age")], t.reference = TRUE)
  in_python <- fit$internal$python$marginal_means(list(time = list(0L, 3L), girl = list(0L, 1L)), over = "subjects")
  expect_equal(marginal_means(fit, list(time = c(0, 3), girl = 0:1), over = "subjects")$text, reticulate::py_str(in_python))
})

test_that("the report and the notes of a table are in R's spelling", {
  d <- transform(drawn[drawn$id < 200, ], ward = ifelse(girl == 1, "", "a"))
  fit <- suppressWarnings(weighted(symptoms ~ ward + time, data = d, waves = time + 1, est.var = TRUE))
  page <- readLines(report(fit, tempfile(fileext = ".html")))
  table <- tempfile(fileext = ".html")
  text <- c(page[!grepl("<img", page)], estimates_table(fit, digits = 2, file = table)$text, readLines(table, warn = FALSE))
  expect_no_match(text, "True|None|ndarray|DataFrame|t_reference|cov_type|y_formula|pysor[.]sor")
  expect_match(page, "y.formula = symptoms ~ ward + time,", fixed = TRUE, all = FALSE)
  expect_match(page, "t.reference = TRUE", fixed = TRUE, all = FALSE)
})
