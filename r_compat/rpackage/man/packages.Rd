\name{tidy.pysor}
\alias{tidy.pysor}
\alias{glance.pysor}
\alias{augment.pysor}
\title{A Fit in Other Packages}
\description{
A fit works with broom, emmeans, marginaleffects, parameters, mice and survey's \code{regTermTest}. The sample's
covariates are not the population's, so take care with anything that averages over them.
}
\usage{
\method{tidy}{pysor}(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...)
\method{glance}{pysor}(x, ...)
\method{augment}{pysor}(x, data = model.frame(x), newdata = NULL,
        type.predict = c("link", "response"),
        type.residuals = c("pearson", "working", "response"), se_fit = FALSE,
        interval = c("none", "confidence"), conf.level = 0.95, ...)
}
\arguments{
\item{x}{A fit from \code{\link{sor}}.}
\item{conf.int, interval}{Whether to add a Wald confidence interval.}
\item{conf.level}{The confidence level.}
\item{exponentiate}{Whether to give rate, risk or odds ratios, or ratios of geometric means for a response
  such as \code{log(y)}. The standard error stays on the log scale.}
\item{data}{The data of the fit, or its fitted rows, in the same order.}
\item{newdata}{Other rows, which get predictions but no residuals.}
\item{type.predict, type.residuals}{As \code{type} in \code{\link{predict.pysor}} and \code{\link{residuals.pysor}}.}
\item{se_fit}{Whether to add the predictions' standard errors.}
\item{\dots}{An argument of yours is an error. Those that a package such as mice gives to every model are let through.}
}
\details{
\describe{
\item{emmeans}{Its proportional, outer and cell weights stand for the population. It holds a covariate at its mean in
  the sample, and the output says so: set it with \code{at}, and an offset with \code{offset}.
  Its \code{counterfactuals} are averages over the sample,
  and give a warning. Proportional weights with \code{nuisance} would be the sample's too, and are an error.
  Under t, each contrast has its own degrees of freedom. A level that is \code{NA} is called \code{"<NA>"}. A term
  such as \code{addNA(x)} is an error: make it a column.}
\item{marginaleffects}{Give \code{wts = TRUE} for the population's averages. An average with no weights gives a warning,
  unless it is over a grid. With \code{wts = TRUE}, \code{newdata} must be fitted rows. As for \code{glm}, \code{predictions}
  makes its intervals on the scale of a log, logit, probit or cloglog link. Those of averages are symmetric.
  Its standard errors take the covariates as fixed, where those of \code{\link{marginal_means}} allow for their
  sampling. \code{datagrid} uses the sample's means. If the fit uses t, give \code{df}.}
\item{parameters}{\code{model_parameters} gives the fit's own estimates, intervals and p values. As in marginaleffects,
  another sandwich or a bootstrap of the rows is an error, since it would ignore the design.
  \code{compare_parameters} takes only a fixed list of classes, and fails on a fit. Give it the tables, as in
  \code{compare_parameters(model_parameters(a), model_parameters(b))}.}
\item{mice}{\code{with}, \code{pool} and \code{D1} work, with \code{df.residual(fit)} as the degrees of freedom of
  complete data. Under t that is the least of the coefficients' own, and a warning says if it is far below the others.
  Then give a coefficient's own \code{df}, from \code{tidy(fit)}, as \code{dfcom}.}
\item{sandwich, clubSandwich}{Their covariances would ignore the design, and are errors. Give \code{cluster} or
  \code{cov.type} to \code{sor}.}
\item{survey}{\code{regTermTest} takes its degrees of freedom from the number of rows. Give \code{df = Inf} for the test
  of \code{anova}. If the fit uses t, it warns unless you give \code{df}.}
}
}
\value{broom's tables.}
\examples{
source(system.file("study.R", package = "pysor"))
fit <- sor(symptoms ~ site + factor(girl), referred ~ 1, id = id, family = "poisson",
           method = "ipw", pi1.pi0.ratio = 5, data = children)
if (requireNamespace("broom", quietly = TRUE)) broom::tidy(fit, conf.int = TRUE, exponentiate = TRUE)
if (requireNamespace("emmeans", quietly = TRUE)) {
  emmeans::emmeans(fit, ~ site, weights = "proportional", regrid = "response")
}
}
