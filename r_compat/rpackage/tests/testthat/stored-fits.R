# Makes a file of stored fits for test-stored.R, with whichever pysor is installed:  Rscript stored-fits.R FILE
# layout-1.rds was made by the package of commit 09a1077. Layout 2 added the notes, the weights and what update() keeps.
# Never make a file again: add one for each new layout.
library(pysor)
source(system.file("study.R", package = "pysor"))
few <- children[children$id %in% unique(children$id)[1:45], ]
over <- function(v) pmax(v - 8, 0)
capped <- function(y) {
  if (any(y > 9)) warning("beyond the table")
  pmin(y, 4)
}
fits <- suppressWarnings(list(
  sor = sor(symptoms ~ girl + over(age), referred ~ I(time > 0), ~ I(time > 0), id = id, family = "poisson",
            hfunc = capped, support = 0:30, pi1.pi0.ratio = 5, data = few),
  clustered = sor(symptoms ~ site + time, referred ~ 1, id = id, family = "poisson", method = "ipw",
                  pi1.pi0.ratio = 5, cluster = clinic, data = few)
))
fits$local <- suppressWarnings((function(d, k) {
  sor(symptoms ~ girl, id = id, family = "poisson", method = "naive", subset = age < k, data = d)
})(few, 20))
fits$recommended <- suppressWarnings(check(fits$sor)$recommended)
# Since the first layout, the model of leaving has been given weights, so this call now has other estimates.
leaves <- runif(nrow(few)) < plogis(-2.5 + 0.3 * few$symptoms)
dropout <- suppressWarnings(sor(
  symptoms ~ girl + over(age), referred ~ 1, id = id, waves = time, family = "poisson", method = "ipw", pi1.pi0.ratio = 5,
  dropout = ~symptoms, data = few[ave(leaves, few$id, FUN = function(v) cumsum(v) - v) == 0, ]
))
predicted <- lapply(list(NULL, few[1:9, ]), predict, object = dropout, "response", TRUE, "confidence")
seen <- suppressWarnings(lapply(fits, function(fit) list(
  limits = confint(fit), fitted = fitted(fit), weights = row_weights(fit), table = estimates_table(fit)$table
)))
saveRDS(list(fits = fits, seen = seen, dropout = dropout, predicted = predicted), commandArgs(TRUE), compress = "xz")
