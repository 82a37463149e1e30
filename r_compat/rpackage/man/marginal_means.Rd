\name{marginal_means}
\alias{marginal_means}
\alias{plot.pysor_means}
\title{The Population's Means at Chosen Covariates}
\description{
Sets some covariates to the same values for everyone, and averages the predicted means over the population. The
intervals allow for the coefficients, for the sample of covariates, and for any estimation of the weights.
}
\usage{
marginal_means(fit, at = NULL, by = NULL, over = "visits", pi0 = NULL, level = 0.95)
\method{plot}{pysor_means}(x, against = NULL, labels = NULL, ...)
}
\arguments{
\item{fit}{A fit from \code{\link{sor}}.}
\item{at}{A list with one or more values for each column to set. Every combination gets a mean. The formula must
  name the columns themselves: \code{girl} cannot be set inside \code{d$girl}, and that is an error.}
\item{by}{The names of columns whose groups get means over their own rows.}
\item{over}{\code{"visits"} to count every row, or \code{"subjects"} to count each subject once, at their first row.}
\item{pi0}{As for \code{\link{check}}. The averages need it if the fit has only a ratio, and that ratio varies.}
\item{level}{The confidence level.}
\item{x}{What \code{marginal_means} returned. The plot needs pysor's extra \code{plot} in Python.}
\item{against}{The covariate on the horizontal axis. By default, the one with the most values.}
\item{labels}{The text to show for any text in the plot, as in \code{c(time = "Year")}.}
\item{\dots}{Not used.}
}
\value{
A list that prints as a table, whose numbers \code{as.data.frame} gives. Its \code{differences} and \code{ratios} have a
data frame for each covariate that varies, which compares each value with the first. Under a name such as
\code{"time:girl"} are the differences of differences and the ratios of ratios. There are no ratios unless all the means
are positive.
}
\examples{
source(system.file("study.R", package = "pysor"))
fit <- sor(symptoms ~ girl * time + age, referred ~ 1, id = id, family = "poisson",
           method = "ipw", pi1.pi0.ratio = 5, data = children)
means <- marginal_means(fit, list(time = c(0, 3), girl = 0:1))
means
means$differences$girl
}
