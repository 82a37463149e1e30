start <- as.Date("2020-01-01")
timed <- transform(drawn, due = 2 + (id %% 3 > 0), left = ifelse(id %% 4 == 0, id %% 3, 3))
timed <- transform(timed[timed$time <= pmin(timed$due, timed$left), ], date = start + 28 * time, end = start + 28 * due)
timed <- transform(timed, weeks = difftime(date, start, units = "weeks"), days = end - start,
                   clock = as.POSIXct(paste(date, "23:30"), tz = "America/New_York"))
followed <- function(..., formula = symptoms ~ girl + time) {
  suppressWarnings(weighted(formula, data = timed, dropout = ~symptoms, ...))
}

test_that("waves and last_wave are compared as times, or refused", {
  right <- followed(waves = time, last_wave = due)
  by_date <- followed(waves = date, last_wave = end)
  expect_same_fit(by_date, right)
  expect_equal(flow(reread(by_date))$by.wave[[1]], format(start + 28 * 0:3))
  expect_same_fit(followed(waves = weeks, last_wave = days), right)
  expect_same_fit(followed(waves = date + 1, last_wave = end + 1), right)
  expect_same_fit(followed(waves = date, last_wave = format(end)), right)
  in_tokyo <- `attr<-`(as.POSIXct(paste(timed$end, "23:30"), tz = "America/New_York"), "tzone", "Asia/Tokyo")
  expect_same_fit(followed(waves = clock, last_wave = in_tokyo), right)
  expect_same_fit(followed(waves = date, last_wave = start + 56), followed(waves = time, last_wave = 2))
  expect_same_fit(followed(waves = date, last_wave = end + ifelse(due == 3, Inf, 0)), right)
  refused(followed(waves = clock, last_wave = end), "waves holds dates with a time of day, but last_wave holds dates")
  refused(followed(waves = time, last_wave = end), "waves holds numbers, but last_wave holds dates")
  refused(followed(waves = weeks, last_wave = 3), "time differences, but last_wave holds numbers")
})

test_that("a correlation still counts steps in the units of the waves", {
  fit <- function(...) suppressWarnings(weighted(symptoms ~ girl, data = timed, CORSTR = "ar1", ...))
  expect_same_fit(fit(waves = weeks, last_wave = days - 28), fit(waves = 4 * time, last_wave = 4 * due - 4))
})

test_that("a date is a number in a formula, and no table shows that number", {
  fit <- followed(formula = symptoms ~ girl + date, waves = date, last_wave = end)
  expect_equal(28 * coef(fit)[["date"]], coef(followed(waves = time, last_wave = due))[["time"]], tolerance = 1e-6)
  refused(table_one(fit, c("age", "end")), "end holds dates")
  refused(table_one(fit, "age", by = "date"), "date holds dates")
  page <- readLines(report(fit, tempfile(fileext = ".html")))
  expect_match(page, "2020-01-29", all = FALSE)
  expect_no_match(page[!grepl("<img", page)], "[^.0-9]18,?2[69]|as time")
})

test_that("a time that the call uses must be alike in data and cohort", {
  d <- transform(children, wait = as.difftime(age, units = "weeks"), entry = start + id)
  known <- transform(everyone, wait = as.difftime(7 * age, units = "days"), entry = as.POSIXct(start + id))
  fit <- function(formula) sor(formula, referred ~ 1, id = id, family = "poisson", method = "ipw", data = d, cohort = known)
  refused(fit(symptoms ~ wait), "wait is in weeks in data, but in days in cohort")
  refused(fit(symptoms ~ entry), "entry in data holds dates, but entry in cohort holds dates with")
  plain <- fit(symptoms ~ girl)
  expect_equal(table_one(plain, "wait")$table$mean, table_one(plain, "age")$table$mean)
})

test_that("the dot in calibrate takes a last wave that is a date just once", {
  known <- transform(everyone[everyone$time == 0, c("id", "referred", "girl", "age")], end = start + 28 * (2 + (id %% 3 > 0)))
  fit <- function(data, cohort) {
    suppressWarnings(sor(symptoms ~ girl, referred ~ 1, id = id, family = "poisson", method = "calibrated", data = data,
                         cohort = cohort, calibrate = ~., waves = date, last_wave = end))
  }
  as_numbers <- function(frame) list2DF(lapply(frame, function(x) if (inherits(x, "Date")) as.numeric(x) else x))
  expect_same_fit(fit(timed, known), fit(as_numbers(timed), as_numbers(known)))
})
