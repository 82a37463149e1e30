test_that("formulas mean what they mean to glm(), on the data and on new data", {
  limit <- 8
  knots <- c(6, 9)
  over <- function(v, at = limit) pmax(v - at, 0)
  sqrt <- function(v) base::sqrt(pmin(v, 12))
  d <- children
  d$day <- as.Date("2020-01-01") + 30 * d$time + d$id %% 7
  d$ward <- c("b", "A", "a", "_c")[d$id %% 4 + 1]
  d$`age at entry` <- d$age
  d$scaled <- scale(d$age)
  d$both <- cbind(a = d$age, t = d$time)
  d$stage <- cut(d$age, 3, ordered_result = TRUE)
  new <- d[c(3, 50, 222), ]
  new$age <- c(5, 9.5, 13)
  for (formula in list(
    symptoms ~ girl * site + I(age > limit), symptoms ~ splines::ns(age, df = 3) + poly(time, 2),
    symptoms ~ splines::ns(age, knots = knots), symptoms ~ I(age > knots[2]) * girl, symptoms ~ over(age) + sqrt(age),
    symptoms ~ day, symptoms ~ I(day > as.Date("2020-02-15")), symptoms ~ format(day, "%m"), symptoms ~ ward + stage,
    symptoms ~ `age at entry` + log(`age at entry`), symptoms ~ scaled, symptoms ~ both, symptoms ~ 0 + site + site:time,
    symptoms ~ (girl + time + site)^2 - girl:site, symptoms ~ time + offset(log(as.numeric(months(day) == "March") + age)),
    pmin(symptoms, knots[1]) ~ grepl("st", site), symptoms ~ poly(age, time, degree = 2), symptoms ~ I(time == 1L),
    symptoms ~ C(site, contr.helmert), symptoms ~ relevel(site, "east") + factor(time)
  )) {
    fit <- expect_as_glm(formula, d)
    judge <- by_glm(formula, d)
    expect_equal(predict(fit, new), suppressWarnings(predict(judge, new)), tolerance = 1e-6, label = deparse(formula))
    expect_equal(c(model.matrix(fit)), c(model.matrix(judge)))
  }
  expect_as_glm(d$symptoms ~ d$girl + d[["age"]], d)
  expect_as_glm(symptoms ~ ave(age * time, id, FUN = max), d)
  expect_as_glm(symptoms ~ . - id - referred, children)
})

test_that("the script's contrasts are used", {
  d <- transform(children, sex = factor(girl), visit = factor(time))
  contrasts(d$site) <- contr.sum(3)
  contrasts(d$sex) <- c(-0.5, 0.5)
  contrasts(d$visit, 2) <- contr.poly(4)
  formula <- symptoms ~ site * sex + visit
  fit <- expect_as_glm(formula, d)
  expect_equal(predict(fit, d[1:9, ]), predict(by_glm(formula, d))[1:9], tolerance = 1e-6)
  expect_equal(c(model.matrix(fit)), c(model.matrix(by_glm(formula, d))))
  for (formula in list(symptoms ~ site / time, symptoms ~ site / sex, symptoms ~ 0 + site, symptoms ~ 0 + visit + age)) {
    if (identical(formula[[3]], quote(site / sex))) contrasts(d$sex) <- contr.helmert(2)
    fit <- expect_as_glm(formula, d)
    expect_equal(c(model.matrix(fit)), c(model.matrix(by_glm(formula, d))))
    expect_equal(predict(fit, d[1:9, ]), predict(by_glm(formula, d))[1:9], tolerance = 1e-6)
  }
  refused(unbiased(symptoms ~ visit / age, d), "own matrix of contrasts")
  before <- options(contrasts = c("contr.sum", "contr.poly"))
  on.exit(options(before))
  expect_as_glm(symptoms ~ site / time + factor(girl) + I(age > 8))
  expect_as_glm(symptoms ~ 0 + site)
})

test_that("NA stays NA in every kind of column", {
  gaps <- seq(1, nrow(children), 5)
  old <- children$age > 8
  for (column in list(
    old, as.integer(children$age), children$site, as.character(children$site), as.Date("2020-01-01") + old,
    as.POSIXct("1970-01-01", "UTC") + old, as.difftime(children$age, units = "days")
  )) {
    d <- children
    d$u <- replace(column, gaps, NA)
    expect_equal(nobs(expect_as_glm(symptoms ~ u, d)), nrow(d) - length(gaps))
  }
  expect_warning(sor(symptoms ~ u, referred ~ 1, id = id, family = "poisson", data = d, method = "naive"),
                 "left out for missing values \\(u: ", class = "DataWarning")
})

test_that("haven's labelled columns are their codes, less the missing ones", {
  skip_if_not_installed("haven")
  codes <- replace(as.numeric(children$site), seq(1, nrow(children), 5), 9)
  plain <- transform(children, u = replace(codes, codes == 9, NA))
  d <- children
  for (column in list(
    haven::labelled(replace(codes, codes == 9, haven::tagged_na("a")), c(west = 1)),
    haven::labelled_spss(codes, c(refused = 9), na_values = 9), haven::labelled_spss(codes, na_range = c(8, 10))
  )) {
    d$u <- column
    fit <- expect_as_glm(symptoms ~ u + log(u), d, plain)
    expect_equal(predict(fit, data.frame(u = 2)), predict(by_glm(formula(fit), plain), data.frame(u = 2)), tolerance = 1e-6)
    expect_same_fit(unbiased(symptoms ~ haven::as_factor(u), d), unbiased(symptoms ~ factor(u), plain))
  }
})

test_that("other kinds of frame are read alike, and are left as they were", {
  skip_if_not_installed("tibble")
  skip_if_not_installed("data.table")
  table <- data.table::as.data.table(children)
  odd <- tibble::tibble(children, notes = as.list(children$id), name = "Zo\xeb")
  for (d in list(odd, table, as.list(children))) expect_same_fit(update(usual, data = d), usual)
  expect_equal(table, data.table::as.data.table(children))
  expect_same_fit(with(children, sor(symptoms ~ girl + time, referred ~ I(time > 0), ~ I(time > 0), id,
                                     family = "poisson", support = 0:30, pi1.pi0.ratio = 5)), usual)
})

test_that("a summary in a formula is that of the fit, and a term that depends on other rows is refused on new ones", {
  centred <- function(v) v - mean(v)
  for (formula in list(symptoms ~ I(age - mean(age)), symptoms ~ I(age - mean(age, trim = 0.1)))) {
    fit <- unbiased(formula, children)
    expect_equal(predict(fit, children[1:2, ]), predict(fit)[1:2])
  }
  for (formula in list(symptoms ~ centred(age), symptoms ~ cumsum(time), symptoms ~ children$age)) {
    expect_error(predict(unbiased(formula, children), children[1:2, ]), "that row alone", class = "pysor_error")
  }
  expect_error(predict(usual, data.frame(girl = 1)), "no column time")
  expect_error(predict(unbiased(symptoms ~ site, children), data.frame(site = "south")), "level 'south'")
})

test_that("a variable is not mistaken for one of Python's", {
  call <- 8
  scope <- 1
  expect_as_glm(symptoms ~ I(age > call) + I(time > scope))
})

test_that("a subgroup keeps the numbers and labels of a factor's levels", {
  d <- transform(drawn, visit = time + 1)
  new <- d[d$visit != 2, ][1:6, ]
  for (formula in list(
    symptoms ~ relevel(factor(visit), ref = 3), symptoms ~ as.numeric(factor(visit)),
    symptoms ~ factor(visit, labels = c("a", "b", "c", "d"))
  )) {
    fit <- weighted(formula, data = d, subset = visit != 2)
    judge <- by_weighted_glm(formula, data = d, subset = d$visit != 2)
    expect_equal(coef(fit), coef(judge), tolerance = 1e-6)
    expect_equal(c(model.matrix(fit)), c(model.matrix(judge)))
    expect_equal(predict(fit, new), predict(judge)[row.names(new)], tolerance = 1e-6)
    expect_equal(drop(model.matrix(fit, new) %*% coef(fit)), predict(fit, new))
  }
})

test_that("a subgroup's fit says when a cutpoint came from all rows", {
  formula <- symptoms ~ I(age > quantile(age, 0.75, names = FALSE))
  expect_warning(fit <- weighted(formula, subset = age > 7), "from all rows of data", class = "DataWarning")
  expect_equal(coef(fit), coef(by_weighted_glm(formula, subset = drawn$age > 7)), tolerance = 1e-6)
  expect_silent(weighted(formula))
  expect_silent(weighted(symptoms ~ I(age > quantile(age, 0.75)), subset = age > 7))
})

test_that("a term that has changed since the fit gives no predictions", {
  settings <- list2env(list(knot = 7))
  shapes <- list(hinge = function(v) pmax(v - settings$knot, 0))
  fits <- list(weighted(symptoms ~ shapes$hinge(age)), weighted(symptoms ~ pmax(age - settings$knot, 0)))
  for (fit in fits) expect_equal(predict(fit, drawn), predict(fit))
  settings$knot <- 9
  refused(predict(fits[[1]], drawn[1:2, ]), "no longer gives the values")
  refused(model.frame(fits[[1]]), "no longer gives the values")
  # The fit has its own copy of an environment that the term names.
  expect_equal(predict(fits[[2]], drawn), predict(fits[[2]]))
})

test_that("a list is not taken for the values of each row", {
  ratio <- list(1, 2)
  expect_same_fit(update(usual, pi1.pi0.ratio = ratio, data = transform(children, ratio = 5)), usual)
  refused(update(usual, pi1.pi0.ratio = ratio), "pi1.pi0.ratio = ratio must be a column")
  refused(update(usual, weights = ratio), "weights = ratio must be a column")
})
