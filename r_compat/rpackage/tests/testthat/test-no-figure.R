test_that("a result with no figure says so, and has the numbers that the error offers", {
  for (result in list(sensitivity(usual, 2), table_one(usual, "girl"))) {
    expect_error(plot(result), "no figure for this result")
    expect_gt(nrow(as.data.frame(result)), 0)
  }
})
