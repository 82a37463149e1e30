# Without this method, plot.default would fail on the list with a message about its components.
plot.pysor_report <- function(x, ...) {
  fail("In R, plot() draws a fit, a flow() or marginal_means(), and has no figure for this result. ",
       "as.data.frame() gives its numbers to draw. In Python, a sensitivity analysis and a check have a plot() method.")
}
