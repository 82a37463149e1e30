\name{table_one}
\alias{table_one}
\alias{estimates_table}
\alias{methods_text}
\alias{plot.pysor}
\alias{flow}
\alias{plot.pysor_flow}
\alias{report}
\title{The Parts of a Paper}
\description{
\code{estimates_table} gives the design and the estimates. \code{table_one} describes the sample as it is, the sample
weighted to the population, and the cohort where it has the column. \code{plot} draws the estimates with their
intervals. \code{methods_text} writes a paragraph for the methods section, with its references.

\code{flow} accounts for every subject, from the cohort to the fit, and its \code{plot} is the diagram. \code{report}
writes one HTML page with the verdict, the estimates, Table 1, the checks and the methods. The page has no row of the
data. The diagram and the page's figures need pysor's extra \code{plot} in Python.
}
\usage{
estimates_table(fit, exponentiate = FALSE, level = 0.95, file = NULL,
                labels = NULL, caption = NULL, digits = NULL)
table_one(fit, variables, by = NULL, pi0 = NULL, min.count = 5, file = NULL, ...,
          median = NULL, smd = FALSE, labels = NULL, caption = NULL, digits = NULL)
\method{plot}{pysor}(x, terms = NULL, exponentiate = FALSE, level = 0.95, xlab = NULL, ...)
methods_text(fit, min.count = 5)
flow(fit)
\method{plot}{pysor_flow}(x, ...)
report(fit, file, title = NULL, exponentiate = FALSE, level = 0.95, terms = NULL,
       labels = NULL, describe = NULL, by = NULL, means = NULL, sensitivity = NULL,
       pi0 = NULL, min.count = 5, median = NULL, smd = FALSE)
}
\arguments{
\item{fit, x}{A fit from \code{\link{sor}}. To plot a flow, \code{x} is what \code{flow} returned.}
\item{exponentiate}{Whether to show odds or rate ratios.}
\item{level}{The confidence level.}
\item{file}{A file to write the table to. Its name ends in \code{.docx}, \code{.tex} or \code{.html}. For Word, pysor
  must have been installed in Python with the extra \code{tables}. The report's ends in \code{.html}.}
\item{variables, describe}{The names of columns of the data. Write \code{"factor(stage)"} to count the values of a numeric one.}
\item{by}{The name of a column whose groups stand side by side.}
\item{median}{Those of the variables that get a median and quartiles, in place of a mean.}
\item{smd}{Whether to give the standardised differences between the groups.}
\item{pi0}{As for \code{\link{check}}. The weights need it if the fit has only a ratio, and that ratio varies.}
\item{min.count}{Smaller counts are hidden, with any that would give them away.}
\item{terms}{The coefficients to draw. By default, all but the intercept.}
\item{xlab}{The label of the axis.}
\item{\dots}{For the plot of a fit, arguments of \code{\link{plot.default}}. Otherwise, any other argument of the same
  function in Python, where \code{table_one} is \code{describe}.}
\item{title}{The page's heading.}
\item{labels}{The text to show for columns, levels and coefficients, as in
  \code{c(site = "Clinic", "girl = 1" = "Girls")}. A column's label serves for all its levels. In the two tables, a
  column's attribute \code{label}, as haven gives it, is used where you give none.}
\item{caption, digits}{The table's caption, and its number of decimals. Given either, or \code{labels},
  \code{estimates_table} gives just the table that a journal prints, without the design.}
\item{means}{What \code{\link{marginal_means}} returned for this fit, to show on the page.}
\item{sensitivity}{A list with any of \code{multiples}, \code{where} and \code{z.level}, as for
  \code{\link{sensitivity}}. Give \code{where} as text.}
}
\value{
Each table, and the flow, is a list that prints as text. Its numbers are in \code{table}, which \code{as.data.frame}
gives too. The flow also has \code{by.wave}, if the fit has waves. The plot of a fit returns the numbers that it drew,
and \code{report} the file's name, invisibly. \code{methods_text} returns one string.
}
\examples{
source(system.file("study.R", package = "pysor"))
fit <- sor(symptoms ~ girl + time, referred ~ 1, id = id, family = "poisson", method = "ipw", data = children,
           cohort = everyone[c("id", "time", "referred", "girl", "age")])
estimates_table(fit, exponentiate = TRUE, file = tempfile(fileext = ".tex"))
table_one(fit, c("age", "site"), by = "girl", median = "age", smd = TRUE,
          labels = c(age = "Age, years", "girl = 0" = "Boys", "girl = 1" = "Girls"))
plot(fit, exponentiate = TRUE)
writeLines(strwrap(methods_text(fit)))
}
