test_that("the verdict is the line that opens the printed check", {
  checked <- check(usual)
  expect_match(checked$verdict, "^(Report this fit|In place of this fit)")
  expect_true(startsWith(printed(checked), checked$verdict))
})

test_that("the arguments that a check suggests can be pasted into sor()", {
  set.seed(1)
  has_left <- ave(drawn$symptoms, drawn$id, FUN = function(y) c(0, cumsum(head(y, -1) > 2 & runif(3) < 0.4)))
  seen <- transform(drawn, month = 6 * time)[has_left == 0, ]
  fit <- weighted(symptoms ~ girl + month, data = seen)
  findings <- paste(suppressWarnings(check(fit))$findings, collapse = " ")
  advice <- regmatches(findings, gregexpr("(waves|dropout)='[^']*'", findings))[[1]]
  expect_length(advice, 2)
  pasted <- suppressWarnings(eval(str2lang(paste0("update(fit, last_wave = 18, ", paste(advice, collapse = ", "), ")"))), classes = "ModelWarning")
  expect_true("symptoms" %in% dropout_table(pasted)$term)
})

test_that("advice has R's truth values and tables", {
  fit <- suppressWarnings(update(usual, symptoms + age ~ ., family = "normal", support = NULL, est.var = FALSE, init.sig.2 = 4))
  checked <- suppressWarnings(check(fit))
  for (text in list(checked$findings, printed(checked))) expect_match(paste(text, collapse = " "), "est.var = TRUE", fixed = TRUE)
  said <- tryCatch(update(usual, pi1.pi0.ratio = NULL, sampling = "chance"), error = conditionMessage)
  table <- eval(str2lang(regmatches(said, regexpr("data.frame\\(.*\\)\\)", said))))
  expect_named(table, c("z", "probability"))
})
