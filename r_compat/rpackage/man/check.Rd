\name{check}
\alias{check}
\alias{sensitivity}
\alias{row_weights}
\alias{dropout_table}
\alias{nonresponse_table}
\alias{missed_table}
\title{Check a Fit, and Vary What It Assumes}
\description{
\code{check} tests each assumption of a fit, and recommends the fit to report. \code{sensitivity} fits the model again
with other sampling ratios, and finds where a coefficient gains or loses significance. \code{row_weights} gives each
row's weight for the population, and warns if the ratio varies and the fit has no \code{pi0}. The three tables give the coefficients of the models of dropout, of nonresponse and of
missed visits.
}
\usage{
check(fit, pi0 = NULL, ...)
sensitivity(fit, multiples = NULL, where = NULL, ...)
row_weights(fit)
dropout_table(fit, level = 0.95)
nonresponse_table(fit, level = 0.95)
missed_table(fit, level = 0.95)
}
\arguments{
\item{fit}{A fit from \code{\link{sor}}.}
\item{pi0}{The chance of being sampled at Z = 0: a number, a column, or one value for each row. Give it if you know it
  and the fit has only a ratio.}
\item{multiples}{The numbers by which to multiply the ratio. By default they run from 1/4 to 4.}
\item{where}{The stratum whose ratio is multiplied, such as \code{girl == 1}. By default, all rows.}
\item{\dots}{Any other argument of the same function in Python, such as \code{exponentiate}. With
  \code{dropout = TRUE}, \code{sensitivity} varies how leaving depends on the response that was not seen.}
\item{level}{The confidence level.}
}
\value{
\code{check} returns a list that prints as a report. It has the \code{verdict} in a line, the \code{findings} in
sentences, the tables \code{assumptions}, \code{by.coefficient} and \code{means}, and the \code{recommended} fit with
the \code{reason} for it. An argument that a finding suggests can be pasted into \code{sor} as it is. A
confirmatory study should fix its estimator beforehand instead.

\code{sensitivity} returns a list that prints as a report, with the tables \code{estimates} and \code{tipping.points}.

\code{row_weights} returns a number for each row of the data, which is \code{NA} for a row that is not in the fit.
Each table is a data frame.
}
\examples{
source(system.file("study.R", package = "pysor"))
fit <- sor(symptoms ~ girl + time, referred ~ I(time > 0), ~ I(time > 0), id = id,
           family = "poisson", support = 0:30, pi1.pi0.ratio = 5, data = children)
checked <- check(fit)
checked
coef(checked$recommended)
sensitivity(fit, c(0.5, 2), where = girl == 1)
}
