# A study as it was run: some who were invited did not reply, some left, and some missed a visit.
set.seed(5)
invitees <- transform(everyone, invited = id %in% children$id, due = ifelse(id %% 3 == 0, 2, 3))
replies <- rep(runif(1500), each = 4) < plogis(3 - 0.25 * invitees$age)
replied <- invitees[invitees$invited & replies, ]
known <- invitees[c("id", "time", "referred", "age", "site", "invited")]
leaves <- runif(nrow(replied)) < plogis(-3 + 0.3 * replied$symptoms)
followed <- replied[ave(leaves, replied$id, FUN = function(v) cumsum(v) - v) == 0 & replied$time <= replied$due, ]

by_cohort <- function(..., data = replied, cohort = known) {
  sor(symptoms ~ girl + time, referred ~ 1, id = id, family = poisson, method = "ipw", data = data, cohort = cohort, ...)
}

test_that("sampled and nonresponse weight as glm does", {
  over <- function(v) pmax(v - 8, 0)
  fit <- by_cohort(sampled = invited, nonresponse = ~ over(age))
  first <- transform(known[known$time == 0, ], chance = ave(invited, referred), answered = id %in% replied$id)
  reply <- glm(answered ~ factor(referred) + over(age), binomial, first, subset = invited)
  first$p <- first$chance * predict(reply, first, "response")
  judge <- by_weighted_glm(symptoms ~ girl + time, data = transform(replied, p = first$p[match(id, first$id)]))
  expect_equal(coef(fit), coef(judge), tolerance = 1e-6)
  table <- nonresponse_table(fit)
  expect_equal(table$estimate[table$term == "over(age)"], coef(reply)[["over(age)"]], tolerance = 1e-6)
  chosen <- unique(children$id)
  expect_same_fit(update(fit, sampled = ~invited), fit)
  expect_same_fit(update(fit, sampled = "invited"), fit)
  expect_same_fit(update(fit, sampled = id %in% chosen), fit)
  expect_same_fit(update(fit, sampled = is.element(id, chosen)), fit)
  expect_same_fit(update(fit, sampled = known$invited), fit)
  with_gaps <- transform(invitees[invitees$invited, ], girl = ifelse(id %in% replied$id, girl, NA))
  expect_same_fit(suppressWarnings(update(fit, sampled = TRUE, data = with_gaps)), fit)
})

test_that("the flow accounts for everyone", {
  account <- flow(by_cohort(sampled = invited, waves = time))
  table <- as.data.frame(account)
  expect_named(table, c("stage", "reason", "subjects"))
  expect_equal(table$subjects[match(c("cohort", "sampled", "fitted"), table$stage)],
               c(1500, length(unique(children$id)), length(unique(replied$id))))
  expect_equal(account$by.wave$seen, as.vector(table(replied$time)))
  expect_match(printed(account), "1,500")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_identical(plot(account), account)
})

test_that("last_wave, baseline() and previous() give glm's model of leaving", {
  cap <- 3
  capped <- function(v) pmin(v, cap)
  fit <- sor(symptoms ~ girl + time, id = id, waves = time, family = poisson, method = "naive", data = followed,
             last_wave = due, dropout = ~ baseline(capped(symptoms)) + I((symptoms - previous(symptoms)) / cap))
  d <- transform(followed, first = ave(capped(symptoms), id, FUN = function(v) v[1]),
                 change = ave(symptoms, id, FUN = function(v) c(0, diff(v))) / 3)
  judge <- glm(duplicated(id, fromLast = TRUE) ~ first + change, binomial, d, subset = time < due)
  expect_equal(dropout_table(fit)$estimate, unname(coef(judge)), tolerance = 1e-6)
  expect_equal(dropout_table(fit)$term[2], "baseline(capped(symptoms))")
  expect_same_fit(update(fit, last_wave = ~due), fit)
  expect_same_fit(update(fit, last.wave = due + 0.5), fit)
  refused(update(fit, dropout = ~ capped(previous(symptoms))), "Put it inside")
  early <- update(fit, last_wave = 2, data = followed[followed$time <= 2, ])
  expect_equal(dropout_table(early)$estimate, unname(coef(update(judge, subset = time < 2))), tolerance = 1e-6)
})

test_that("missed visits have a model and a table", {
  set.seed(6)
  d <- replied[!(replied$time %in% 1:2 & runif(nrow(replied)) < plogis(-3 + 0.2 * replied$age)), ]
  fit <- sor(symptoms ~ girl + time, id = id, waves = time, family = poisson, method = "naive", data = d,
             last_wave = 3, missed = ~age)
  due <- transform(replied[replied$time %in% 1:2, ], came = paste(id, time) %in% paste(d$id, d$time))
  table <- missed_table(fit)
  expect_equal(table$estimate[table$term == "age"], coef(glm(came ~ factor(time) + age, binomial, due))[["age"]], tolerance = 1e-6)
})

test_that("a dot in calibrate is for pysor to read", {
  cohort <- transform(known[names(known) != "invited"], guess = everyone$girl + rep(rnorm(1500), each = 4))
  fit <- update(by_cohort(data = children, cohort = cohort), method = "calibrated", calibrate = ~ .)
  expect_match(printed(summary(fit)), "guess")
  expect_same_fit(update(update(fit, calibrate = ~age), calibrate = ~ .), fit)
})

test_that("the recommended call keeps last_wave", {
  fit <- suppressWarnings(by_cohort(data = followed, waves = time, last_wave = due))
  checked <- suppressWarnings(check(fit))
  expect_same_fit(suppressWarnings(eval(checked$recommended$call)), checked$recommended)
  expect_true("last_wave" %in% names(checked$recommended$call))
})

test_that("a term that R makes as a matrix goes with every part of a study", {
  curve <- function(v) cbind(a = v, b = (v - 8)^2)
  fit <- suppressWarnings(sor(symptoms ~ curve(age) + poly(age * time, time, degree = 1), referred ~ 1, id = id, waves = time,
                              family = poisson, method = "ipw", data = followed, cohort = known, sampled = invited,
                              nonresponse = ~ curve(age), dropout = ~ symptoms + curve(age), last_wave = due))
  plain <- suppressWarnings(update(fit, . ~ age + I((age - 8)^2) + poly(age * time, time, degree = 1),
                                   nonresponse = ~ age + I((age - 8)^2), dropout = ~ symptoms + age + I((age - 8)^2)))
  expect_same_fit(fit, plain)
  suppressWarnings({
    expect_same_fit(update(fit, last_wave = NULL), update(plain, last_wave = NULL))
    expect_same_fit(update(fit, method = "calibrated"), update(plain, method = "calibrated"))
    chosen <- check(update(fit, dropout = NULL))$recommended
    expect_same_fit(eval(chosen$call), chosen)
  })
})
