\name{predict.pysor}
\alias{predict.pysor}
\alias{residuals.pysor}
\alias{weights.pysor}
\alias{model.frame.pysor}
\alias{model.matrix.pysor}
\alias{update.pysor}
\alias{confint.pysor}
\alias{summary.pysor}
\alias{anova.pysor}
\alias{drop1.pysor}
\title{R's Usual Methods for a Fit}
\description{
A fit has the methods below, and also \code{coef}, \code{vcov}, \code{nobs}, \code{df.residual}, \code{fitted},
\code{formula}, \code{family} and \code{sigma}. It has no likelihood, so \code{deviance}, \code{logLik} and \code{AIC}
are errors. It also works with \link[=tidy.pysor]{broom, emmeans, mice and other packages}.

A saved fit prints and tabulates without Python. Predictions, residuals and tests need Python. For a saved fit they
first fit the model again. If a correction to pysor has since changed the estimates, \code{predict} and \code{fitted} use
the saved ones, and whatever needs the fit in Python is an error.
}
\usage{
\method{predict}{pysor}(object, newdata = NULL, type = c("link", "response"), se.fit = FALSE,
        interval = c("none", "confidence"), level = 0.95, na.action = na.pass, ...)
\method{residuals}{pysor}(object, type = c("pearson", "working", "response"), ...)
\method{weights}{pysor}(object, type = "prior", ...)
\method{model.frame}{pysor}(formula, data = NULL, na.action = na.omit, ...)
\method{model.matrix}{pysor}(object, data = NULL, na.action = na.omit, ...)
\method{update}{pysor}(object, formula., ..., evaluate = TRUE)
\method{confint}{pysor}(object, parm, level = 0.95, ...)
\method{summary}{pysor}(object, ...)
\method{anova}{pysor}(object, ..., test = "Wald")
\method{drop1}{pysor}(object, scope, test = "Wald", ...)
}
\arguments{
\item{object, formula}{A fit from \code{\link{sor}}.}
\item{newdata, data}{Other rows, which are given the knots and levels of the fit.}
\item{type}{For \code{predict}, the linear predictor or the population's mean. For the others, see Details.}
\item{se.fit}{Whether to return standard errors too.}
\item{interval}{Whether to add a Wald confidence interval.}
\item{level}{The confidence level.}
\item{na.action}{What to do with new rows that have a missing value.}
\item{formula.}{A change to \code{y.formula}, such as \code{. ~ . + age}.}
\item{evaluate}{Whether to fit the new call, or only return it.}
\item{parm}{The coefficients, by name or number. By default, all.}
\item{test}{There is only the Wald test. It may also be called \code{"Chisq"}, or \code{"F"} if the fit uses t.}
\item{scope}{The terms to test, as a formula or as text. By default, those that are in no interaction.}
\item{\dots}{For \code{update}, the arguments of \code{sor} to change, where \code{NULL} takes one out. For
  \code{anova}, further fits. Any other argument that you give a method is an error.
  \code{\link{sor}} says where \code{update} finds variables.}
}
\details{
\code{fitted}, \code{residuals} and \code{weights} have a value for each row of the data, and \code{NA} for any that was
left out. So does \code{predict} with no new data. The model frame and matrix have only the fitted rows.

The \code{"response"} residual is the response less the population's mean, and the \code{"working"} residual is that on
the scale of the link. In a biased sample, neither averages to 0 without weights. The \code{"pearson"} residual is
Python's. It is divided by the row's standard deviation, dispersion included, and has no weight in it. For SOR it uses
the mean and variance in the sample, so it is the one to plot.

\code{weights} are those of \code{\link{row_weights}}, which make the sample stand for the population. Both warn if
the ratio varies and there is no \code{pi0}, since they are then right only within a stratum. \code{sigma} is
the root of the dispersion, and so is 1 for the Poisson and binomial families. \code{df.residual} is the number of
subjects or clusters, less that of the coefficients. If the fit uses t, it is the fewest degrees of freedom that any
coefficient has. The fit's own tests and intervals use \code{fit$df}.

\code{anova} of one fit tests each term given all the others. Unlike that of \code{glm}, it is not sequential.
\code{drop1} does the same for the terms that can be dropped. \code{anova} of nested fits to the same rows tests, in the
larger, the restrictions that give the smaller. If the fit uses t, the tests use F in Hotelling's form.

A term whose value for a row depends on other rows, such as a lag or a function of yours that subtracts a mean, cannot
be applied to new data. It is refused: make it a column first.
}
\value{
\code{predict} returns a vector, or a matrix with an interval, or a list of \code{fit} and \code{se.fit}.
\code{summary} returns the fields of SOR's summary: \code{coefs}, \code{se.coefs}, \code{wald.test}, \code{p},
\code{coefnames}, \code{family} and \code{call}. The others return what they do for \code{glm}.
}
\examples{
source(system.file("study.R", package = "pysor"))
fit <- sor(symptoms ~ site + time, referred ~ I(time > 0), ~ I(time > 0), id = id,
           family = "poisson", support = 0:30, pi1.pi0.ratio = 5, data = children)
confint(fit)
predict(fit, data.frame(site = "east", time = 0:3), type = "response", interval = "confidence")
drop1(fit)
anova(fit, update(fit, . ~ . + girl))
}
