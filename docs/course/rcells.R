# Runs the %%Rpysor cells for rcells.py. Each line of input names a folder that holds a cell and its data.
local({
  options(warn = 1, width = 100)
  requests <- file("stdin", "r")
  received <- list()
  while (length(folder <- readLines(requests, 1))) {
    data <- readRDS(file.path(folder, "data.rds"))
    for (name in names(data)) {
      here <- globalenv()[[name]]
      if (!is.null(here) && !identical(here, received[[name]]) && !identical(here, data[[name]])) {
        cat("Note: the", name, "of the %%Rpysor cells is replaced by a newer one, from a %%R cell or from -i.\n")
      }
      assign(name, data[[name]], globalenv())
    }
    received[names(data)] <- data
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
