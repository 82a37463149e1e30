test_that("Python's alarm is a warning, and shows in print and summary, in a call of SOR's own form", {
  d <- everyone
  set.seed(2)
  d$symptoms <- rpois(nrow(d), rep(rgamma(1500, 1, 1), each = 4) * 3)
  d$referred <- rep(rbinom(1500, 1, plogis(-4 + 0.6 * d$symptoms[d$time == 0])), each = 4)
  d <- d[rep(runif(1500), each = 4) < ifelse(d$referred == 1, 1, 0.2), ]
  expect_warning(fit <- update(usual, data = d, support = 0:80), "FAR FROM IPW", class = "ModelWarning")
  for (shown in list(fit, summary(fit), reread(fit))) expect_match(printed(shown), "FAR FROM IPW.*Note: The spread is far")
  for (note in fit$notes) expect_match(estimates_table(fit)$text, note, fixed = TRUE)
  expect_length(usual$notes, 0)
})

test_that("each warning shows once in print and in summary", {
  d <- transform(drawn, age = replace(age, 1:3, NA))
  fit <- suppressWarnings(weighted(symptoms ~ age, data = d, weights = d$wt))
  for (shown in list(fit, summary(fit))) {
    for (text in c("left out for missing values", "so the fit has no weights")) {
      expect_length(regmatches(printed(shown), gregexpr(text, printed(shown)))[[1]], 1)
    }
  }
})

test_that("a summary in hfunc is fixed from the observed responses", {
  expected <- update(usual, hfunc = function(y) y > median(children$symptoms))
  for (h in list(function(y) as.numeric(y > median(y)), function(v) { centre <- median(v); return(as.numeric(v > centre)) })) {
    expect_warning(fit <- update(usual, hfunc = h), "summary in hfunc")
    expect_same_fit(fit, expected)
  }
})

test_that("whatever hfunc signals, R and Python go on working", {
  # The support goes beyond the data, so these signal only when Python calls them.
  beyond <- function(action) function(y) {
    if (any(y > max(children$symptoms))) action()
    y
  }
  fit <- function(action) update(usual, hfunc = beyond(action))
  expect_equal(tryCatch(fit(function() warning("far out")), warning = conditionMessage), "far out")
  expect_equal(tryCatch(fit(function() message("far out")), message = conditionMessage), "far out\n")
  expect_warning(expect_same_fit(fit(function() warning("far out")), usual), "far out")
  refused(fit(function() stop("far out")), "far out")
  refused(withRestarts(fit(function() invokeRestart("leave")), leave = function() NULL), "left by a jump")
  refused(tryCatch(fit(function() signalCondition(structure(list(), class = c("mine", "condition")))), mine = identity),
          "left by a jump")
  expect_same_fit(update(usual), usual)

  skip_on_os("windows")
  interrupt <- function() {
    tools::pskill(Sys.getpid(), tools::SIGINT)
    Sys.sleep(5)
  }
  expect_equal(tryCatch(fit(interrupt), interrupt = function(condition) "interrupted"), "interrupted")
  expect_same_fit(update(usual), usual)
})

test_that("each part of a condition reaches pysor, even if only R can work it out", {
  set.seed(3)
  known <- transform(everyone[everyone$time == 0, ], invited = id %in% children$id, level = rnorm(1500))
  d <- transform(known[known$invited, ], below = level < 0, level = ifelse(level < 0, NA, level))
  known <- known[c("id", "referred", "invited", "age")]
  fit <- function(...) {
    sor(symptoms ~ level, referred ~ 1, id = id, family = "poisson", method = "ipw", data = d, cohort = known,
        sampled = invited, ...)
  }
  # Nobody failed to respond, so the weights are those of the invitations.
  d$p <- ave(known$invited, known$referred)[known$invited]
  right <- coef(by_weighted_glm(symptoms ~ level, data = d[d$age >= 5 & !d$below, ]))
  limits <- c(5, 20)
  is_set <- function(x) x
  expect_right <- function(fit) expect_equal(coef(suppressWarnings(fit)), right, tolerance = 1e-6)
  expect_right(by_limits <- fit(subset = age >= limits[1] & !below))
  expect_right(fit(subset = (age >= 5 & length(limits) == 2) & !is_set(below)))
  expect_right(fit(subset = "age >= limits[1] & below == 0"))
  expect_right(fit(subset = age >= 5 + runif(length(age), -0.01, 0) & !below))
  expect_match(printed(summary(by_limits)), "age >= limits[1] & !below", fixed = TRUE)
  refused(update(usual, subset = age > 5 & is_set(symptoms) > 0), "subset depends on symptoms")
})
