test_that("every verb gives the same on shuffled rows, with text ids, a subgroup and missing values", {
  set.seed(2)
  sorted <- transform(drawn, id = paste0("P", id), score = rnorm(nrow(drawn)) + referred, years = runif(nrow(drawn), 1, 2))
  sorted$score[seq(5, nrow(sorted), 17)] <- NA
  sorted$symptoms[seq(3, nrow(sorted), 23)] <- NA
  sorted <- sorted[order(sorted$id, sorted$time, method = "radix"), ]
  shuffled <- sorted[sample(nrow(sorted)), ]
  squared <- function(x) x^2
  model <- symptoms ~ girl * time + site + squared(score) + offset(log(years))
  names <- row.names(sorted)
  in_order <- function(values) values[intersect(names, names(values))]

  verbs <- function(d, ...) {
    fit <- sor(model, referred ~ 1, id = id, waves = time, family = "poisson", data = d, subset = age < 11, ...)
    means <- marginal_means(fit, list(girl = 0:1, time = c(0, 3)))
    file <- tempfile(fileext = ".html")
    found <- list(
      coefficients = c(coef(fit), vcov(fit)), means = means[c("table", "differences", "ratios")],
      curve = marginal_means(fit, list(score = -1:1), by = "site")$table,
      first_visits = marginal_means(fit, list(girl = 0:1), over = "subjects")$table,
      predictions = predict(fit, se.fit = TRUE) |> lapply(in_order), new = predict(fit, sorted[1:9, ]),
      residuals = lapply(RESIDUALS, function(type) in_order(residuals(fit, type))), weights = in_order(weights(fit)),
      row_weights = in_order(setNames(row_weights(fit), row.names(d))),
      design = model.matrix(fit)[names(in_order(na.omit(fitted(fit)))), ],
      table_one = table_one(fit, c("age", "site", "score"), by = "girl")$table, flow = flow(fit)$text,
      sensitivity = sensitivity(fit, 2, where = girl == 1)$estimates, anova = as.matrix(anova(fit))
    )
    if (fit$method == "IPW") {
      report(fit, file, means = means, sensitivity = list(multiples = 2, where = "girl == 1"))
      found$report <- grep("<t[dh]", readLines(file), value = TRUE)
    } else {
      found$with_pi0 <- marginal_means(fit, list(girl = 0:1), pi0 = 0.05 + age / 100)$table
    }
    if (requireNamespace("broom", quietly = TRUE)) {
      added <- as.data.frame(broom::augment(fit))
      found$augment <- in_order(setNames(added$.fitted + added$.resid, added$.rownames))
    }
    if (requireNamespace("emmeans", quietly = TRUE)) {
      grid <- suppressMessages(emmeans::emmeans(fit, ~girl, weights = "proportional"))
      found$emmeans <- c(predict(grid), vcov(grid))
    }
    if (requireNamespace("marginaleffects", quietly = TRUE)) {
      found$marginaleffects <- marginaleffects::avg_predictions(fit, variables = "girl", wts = TRUE)$estimate
    }
    found
  }
  for (design in list(list(method = "ipw", sampling = "p"), list(pi1.pi0.ratio = 5, CORSTR = "ar1"))) {
    both <- lapply(list(shuffled, sorted), function(d) suppressWarnings(do.call(verbs, c(list(d), design))))
    for (verb in names(both[[2]])) expect_equal(both[[1]][[verb]], both[[2]][[verb]], tolerance = 1e-6, label = verb)
  }

  rows <- na.omit(shuffled[shuffled$age < 11, ])
  judge <- by_weighted_glm(symptoms ~ girl + score, data = rows)
  right <- sapply(0:1, function(value) weighted.mean(predict(judge, transform(rows, girl = value), "response"), 1 / rows$p))
  fit <- suppressWarnings(weighted(symptoms ~ girl + score, data = shuffled, subset = age < 11))
  expect_equal(suppressWarnings(marginal_means(fit, list(girl = 0:1)))$table$estimate, right, tolerance = 1e-6)
})
