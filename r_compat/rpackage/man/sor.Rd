\name{sor}
\alias{sor}
\alias{pysor}
\alias{pysor-package}
\title{Fit a Population Model to a Sample That Was Drawn on a Marker}
\description{
Fits a marginal model to longitudinal data whose subjects or visits were sampled on a marker Z of the response. It takes
any call that was written for the SOR package. It gives the estimator of the paper below, and warns where SOR would give
other numbers: see \link{departures}.
}
\usage{
sor(y.formula, w1.formula, w2.formula = ~1, id, waves = NULL,
    family = "binomial", y0 = 0, hfunc = identity, support = NULL,
    pi1.pi0.ratio = 1, data = parent.frame(), init.beta = NULL,
    init.sig.2 = 1, weights = NULL, est.var = TRUE,
    CORSTR = "independence", ..., method = "sor", sampling = NULL,
    cohort = NULL, strata = NULL, calibrate = NULL, subset = NULL,
    cluster = NULL, dropout = NULL, sampled = NULL, nonresponse = NULL,
    last_wave = NULL, missed = NULL, offset = NULL, pi0 = NULL,
    as.SOR = FALSE)
}
\arguments{
\item{y.formula}{The model of interest.}
\item{w1.formula}{Z on the left, and the covariates of the auxiliary model on the right. It may be left out for the
  methods \code{"ipw"}, \code{"calibrated"} and \code{"naive"}.}
\item{w2.formula}{The covariates that multiply h(y) in the auxiliary model.}
\item{id}{The subject: a column, as \code{id}, \code{"id"} or \code{~id}, or one value for each row. Without it, each row is a subject.}
\item{waves}{Each row's place in time, given as \code{id} is. Only the ordered correlation structures and \code{dropout} use it.}
\item{family}{\code{"binomial"}, \code{"poisson"}, \code{"normal"}, \code{"negative_binomial"}, \code{"gamma"} or
  \code{"inverse_gaussian"}; or a family such as \code{binomial("probit")} or \code{quasipoisson}. A quasi family is
  taken as the family that has its variance. SOR needs the whole distribution, so it then warns.}
\item{y0}{It cancels from every estimate, and is here so that SOR's calls run.}
\item{hfunc}{The function h of the response in the auxiliary model. It may return several columns.}
\item{support}{The responses to sum or integrate over. By default pysor chooses enough that more would change nothing.}
\item{pi1.pi0.ratio}{The chance of being sampled at Z = 1 over that at Z = 0: a number, or one for each row. A bare name
  is a variable of yours if there is one, as in SOR, and otherwise a column. R's own \code{pi} is not a variable of yours.}
\item{data}{A data frame, a tibble or a data.table. By default the variables come from the formulas' environment.}
\item{init.beta}{Starting values. They are never needed.}
\item{init.sig.2}{The known variance or dispersion, when \code{est.var} is \code{FALSE}.}
\item{weights}{Multipliers of each row's part in the equations, given as \code{id} is. They are not sampling weights.}
\item{est.var}{Whether to estimate the dispersion.}
\item{CORSTR}{The working correlation: \code{"independence"}, \code{"exchangeable"}, \code{"ar1"}, \code{"m-dependent"},
  \code{"unstructured"}, \code{"fixed"} or \code{"userdefined"}.}
\item{\dots}{Any other argument of \code{pysor.sor} in Python, with dots for its underscores, such as \code{link},
  \code{dispersion.formula}, \code{corr.mat}, \code{cov.type = "bootstrap"} or \code{t.reference = TRUE}.}
\item{method}{\code{"sor"}; \code{"smoothed"}, which assumes no distribution; \code{"ipw"} for inverse probability
  weights; \code{"calibrated"} for those weights raked to \code{cohort}; or \code{"naive"} for plain GEE.}
\item{sampling}{In place of the ratio, a data frame with a row for each cell of the design. It has a column for Z and for
  each stratum, and either \code{probability} or the cohort's \code{count}. Or each row's known probability, as a
  column or a vector. Beside \code{cohort}, that is a column of the cohort, or a value for each of its rows.}
\item{cohort}{In place of the ratio, a data frame of everyone who could have been sampled, with the id and Z.}
\item{strata}{A formula of what the sampling from \code{cohort} used besides Z.}
\item{calibrate}{A formula of further columns of \code{cohort} that help to predict what it lacks. \code{~ .} takes
  every column that can help.}
\item{subset}{The subgroup to fit, such as \code{age < 8}, or row numbers with no repeats. Negative numbers leave rows
  out, and a 0 or 1 for each row is a condition. \code{TRUE} keeps every row. The sampling probabilities still come from everyone.}
\item{cluster}{A unit that holds whole subjects, such as a clinic, given as \code{id} is.}
\item{dropout}{A formula for the chance that a subject is seen again after a visit. The response's name in it means the
  last response seen. \code{baseline(y)} is the value at the first visit, and \code{previous(y)} that at the visit before.}
\item{sampled}{Who was chosen, whether or not their data are complete: a column or condition of \code{cohort}, or of
  \code{data} where there is no cohort, as in \code{invited} or \code{~invited}. \code{TRUE} means everyone in \code{data}.}
\item{nonresponse}{A formula for the chance that a chosen subject has complete data.}
\item{last_wave}{The last wave at which each subject was due: one wave, or a column given as \code{id} is. It
  must be of the same kind as \code{waves}: numbers, \code{Date}, \code{POSIXct} or \code{difftime}.}
\item{missed}{A formula for the chance that a subject who comes back later makes a visit. It is read as \code{dropout} is.}
\item{offset}{A known part of the linear predictor, such as \code{log(years)}. It is the same as \code{offset()} in
  \code{y.formula}.}
\item{pi0}{The chance of being sampled at Z = 0, for \code{"ipw"} or \code{"smoothed"} with a ratio.}
\item{as.SOR}{Whether to reproduce SOR's numbers, departures included. It takes only SOR's arguments.}
}
\details{
A formula may use any R function or variable, and the contrasts that you have set. Rows with a missing value are left
out, with a warning. In a formula, dates count as days. A time that the call names must have the same class and units
in \code{data} and \code{cohort}. A labelled column from haven counts as its codes, and its declared missing
values as \code{NA}.

The knots of \code{ns}, the centre of \code{scale} and the like come from the rows in the fit, as they do in Python. A
term that only R can work out, such as a function of your own, is worked out on all rows of \code{data}. So is a
known function with an argument that only R knows, such as \code{quantile(age, 0.5, names = FALSE)}. If a subgroup
would have given such a term another cutpoint, knot or centre, a warning says so. As in \code{glm}, \code{subset} does
not change the numbers or the labels of a factor's levels.

A matrix of contrasts that is none of R's five needs an intercept and all lower-order terms. A prediction is refused if
a term no longer gives the values that were fitted, as when it is random.

A condition such as \code{id \%in\% girls$id}, where \code{girls} has only sampled subjects, says nothing of the rest
of the cohort. It is taken as unknown there, so \code{table_one} leaves out the cohort's column.

Errors have the class \code{pysor_error}. Warnings have the class \code{pysor_warning}, and one of
\code{DepartureWarning}, \code{DataWarning}, \code{ModelWarning}, \code{SupportWarning} and \code{ConvergenceWarning}.
Each also shows in \code{print} and \code{summary}, with Python's notes. A fit that is far from IPW gives a
\code{ModelWarning}. A warning or message from \code{hfunc} is given once Python has returned.
}
\section{Where names are found}{
In \code{id}, \code{subset}, \code{weights} and the other arguments that have a value for each row, a name is a column
of \code{data} if there is one. Otherwise it is sought in the environment of \code{y.formula}, as \code{glm} seeks it.
Only \code{pi1.pi0.ratio} takes a variable before a column, as it does in SOR.

Two cases go wrong with \code{glm} and work here. A function's own variable is not hidden by a global one of the same
name, even if the formula is global. And an argument that comes through \code{lapply} or a wrapper's dots means what it
meant where it was written. If the formula was made in a function that has its own variable of that name, that one is
taken, with a warning if the name has another value where the call was made.

In these arguments and in formulas, \code{get(v)} and \code{eval(q)} are replaced by the name or expression that they
hold. So with \code{v <- "age"}, the coefficient of \code{get(v)} is called \code{age}.

A formula or a condition in text takes its variables from the function that calls \code{sor}, directly or through
\code{lapply} and its kin. If it would take a global variable, and a function further out has another of that name,
that is an error. Use a formula instead.

The fit keeps its own copy of the data, which inside \code{with} is the whole frame.
}
\section{Fitting again}{
\code{update} runs the call again where you call it, as for any model. But an argument that was written inside
a function or \code{with} keeps, outside it, the value that it had. Inside that function, a variable that has changed
since the fit is read again, with a warning.

In a new formula, a dot stands for the old terms as they were fitted, and so does an old term that you write again, as in
an interaction. These are errors, which name the variable or the argument:
\itemize{
\item A variable has one value in the old terms, and another in the new ones.
\item You give other \code{data}, and a kept argument has a value for each of the old rows.
\item The fit was made in a function with no \code{data}, as in \code{dplyr::summarise}, and you name a global variable
  that could be one of its columns. Inside \code{with} the columns are known, and come first.
}
}
\section{Python}{
Python does the computing. The package uses the Python that ran \samp{python -m r_compat setup --r-package}, and never
downloads one. Run that command again after you move that Python or upgrade pysor. The environment variable
\env{PYSOR_PYTHON} names another. R can hold only one Python, so if reticulate has already started one, that one must
have pysor. The package refuses to fit under rpy2, where R is itself inside Python.
}
\value{
A list of class \code{"pysor"}, with \link[=predict.pysor]{the usual methods}. Like a fit from \code{glm}, it holds the
data. Its summary holds none, unless the call itself does, as after \code{do.call}.
\item{coefs, se.coefs, coefnames, call, family}{The fields of SOR's result.}
\item{vcov}{The covariance matrix of the estimates.}
\item{method, link, alpha, dispersion}{The estimator, the link, the working correlation's parameters and the dispersion.}
\item{nobs, n.clusters, df, converged}{The numbers of rows and subjects, the degrees of freedom of each coefficient, and whether
  the fit converged.}
\item{departures, as.SOR}{The names of SOR's departures that apply to the call, and whether the numbers follow them.}
\item{notes}{The alarms and notes that print below the estimates.}
}
\references{
McDaniel, Schildcrout, Schisterman and Rathouz, \dQuote{Generalized Linear Models for Longitudinal Data with Biased
Sampling Designs: A Sequential Offsetted Regressions Approach} (2020), arXiv:2001.04444.
}
\seealso{\code{\link{check}}, \code{\link{sensitivity}}, \code{\link{marginal_means}}, \code{\link{table_one}}}
\examples{
source(system.file("study.R", package = "pysor"))  # simulates `everyone`, and the sample `children`

fit <- sor(symptoms ~ girl + time, referred ~ I(time > 0), ~ I(time > 0), id = id,
           family = "poisson", support = 0:30, pi1.pi0.ratio = 5, data = children)
summary(fit)

# The same model, weighted by sampling probabilities that come from the cohort.
summary(update(fit, pi1.pi0.ratio = NULL, cohort = everyone, method = "ipw"))
}
