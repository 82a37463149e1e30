# Runs the %%Rpysor cells for rcells.py. Each line of input names a folder that holds a cell and its data.
local({
  options(warn = 1, width = 100)
  requests <- file("stdin", "r")
  while (length(folder <- readLines(requests, 1))) {
    load(file.path(folder, "data.RData"), globalenv())
    png(file.path(folder, "figure-%02d.png"), width = 560, height = 340)
    tryCatch(
      source(file.path(folder, "cell.R"), print.eval = TRUE, encoding = "UTF-8"),
      error = function(error) writeLines(conditionMessage(error), file.path(folder, "error.txt"))
    )
    graphics.off()
    cat("rcells: done\n")
    flush(stdout())
  }
})
