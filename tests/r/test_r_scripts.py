"""from_r on pasted scripts. Live R is the judge of what each name and expression means; SOR is not needed."""

import re

import numpy as np
import pandas as pd
import pytest

import pysor
import r_compat
from pysor.formula.syntax import Source
from pysor.formula.values import Factor, Logical, from_python, numbers
from r_compat.source.interpreter import Interpreter
from r_compat.source.objects import value_of
from tests.samples import assert_same, quietly, sample

# It takes its arguments as SOR was seen to: a bare id, waves or weights may be a column, and nothing else may.
STAND_IN = """
library <- require <- function(...) TRUE
seen <- NULL
sor <- function(y.formula, w1.formula, w2.formula = ~1, id, waves = NULL, family = "binomial", y0 = 0,
                hfunc = identity, support = 0:1, pi1.pi0.ratio = 1, data, init.beta = NULL, init.sig.2 = 1,
                weights = NULL, est.var = TRUE, CORSTR = "independence") {
  per_row <- function(written, value) {
    if (is.name(written) && as.character(written) %in% names(data)) data[[as.character(written)]] else value
  }
  side <- function(f) {
    frame <- model.frame(f, data)
    m <- model.matrix(f, frame)
    list(left = as.numeric(model.response(frame)), cells = c(m), width = ncol(m))
  }
  seen <<- list(x = side(y.formula), w1 = side(w1.formula), w2 = side(w2.formula),
                id = per_row(substitute(id), id), waves = per_row(substitute(waves), waves),
                weights = per_row(substitute(weights), weights), family = family, h = as.numeric(hfunc(support)),
                support = support, ratio = as.numeric(pi1.pi0.ratio), CORSTR = CORSTR)
  list(coefs = 1)
}
"""


def call(**changes):
    """The usual call as R text, with some arguments changed."""
    given = {"y.formula": "y ~ x + time", "w1.formula": "z ~ x", "id": "id", "family": '"poisson"', "support": "0:25"}
    given |= {"pi1.pi0.ratio": "6", "data": "d"} | {name.replace("_", "."): text for name, text in changes.items()}
    return "sor(" + ", ".join(f"{name} = {text}" for name, text in given.items()) + ")"


@pytest.fixture(scope="module")
def d():
    data = sample("poisson", 250)
    site = pd.Categorical.from_codes(data.id % 3, ["west", "east", "north"])
    return data.assign(ratio=4.0 + 3 * data.x, site=site, wt=1.0 + data.time % 2)


SCRIPTS = [
    f"# the main model\nlibrary(SOR); require('geepack')\nfit = {call()}  # slow\nsummary(fit)\nprint(fit$coefs)",
    f"if (!require(SOR)) library(SOR)\n{call()} -> fit",
    f"fit <- try(suppressWarnings({call()}), silent = TRUE)",
    f"system.time(fit <- tryCatch({call()}, error = function(e) NULL))",
    f"(fit <- {call()}) |> summary()",
    # A new line ends a statement only where the statement is complete.
    f"r <- 2\n-1\nr <- r *\n 3\nr <- (r\n + 1)\n{call(pi1_pi0_ratio='r')}",
    f"a = b <- 2; 3 -> k\n{call(pi1_pi0_ratio='a * b + k')}",
    f"ratio <- 0.2\n{call(pi1_pi0_ratio='1 / ratio')}",
    f"ratio <- 3\n{call(pi1_pi0_ratio='ratio')}",
    call(pi1_pi0_ratio="d$rat"),
    call(pi1_pi0_ratio='d[["ratio"]] * sum(d$z) / sum(1 - d$z)'),
    f"p <- c(case = 0.6, control = 0.1)\n{call(pi1_pi0_ratio='p[1] / p[[' + repr('control') + ']]')}",
    call(pi1_pi0_ratio="c(2, 9)[d$x + 1]", weights="rep(c(1, 2), length.out = nrow(d))"),
    f"r <- rep(2, length(d$y)); r[d$x == 1] <- 7\n{call(pi1_pi0_ratio='r')}",
    f"r <- d$ratio; d <- d[order(-d$id, d$time), ]\n{call(pi1_pi0_ratio='r')}",
    f"id <- seq_len(nrow(d))\n{call()}",
    f"id <- (seq_len(nrow(d)) + 1) %/% 2\n{call(id='id + 0')}",
    f"wt <- 1 + d$x\n{call(weights='wt', waves='time', CORSTR=repr('ar1'))}",
    call(id="paste0('s', d$id %/% 2)"),
    call(data="d[d$time < 3 & d$age > 35, ]"),
    call(data="d[-(1:8), c('y', 'x', 'time', 'z', 'id')]"),
    f"time <- 99; most <- 2\ne <- subset(d, time <= most, select = -age)\n{call(data='e', pi1_pi0_ratio='e$ratio')}",
    f"d$age[d$id %% 5 == 0] <- NA\n{call(data='na.omit(d)')}",
    f"d <- d |> subset(site != 'east') |> droplevels()\n{call(y_formula='y ~ site')}",
    f"d$old <- d$age > median(d$age)\nd[d$time == 3, 'x'] <- 0\n{call(y_formula='y ~ x * old')}",
    f"d$site <- relevel(d$site, ref = 'east')\n{call(y_formula='y ~ site')}",
    f"d <- transform(d, x = 1 - x, u = x * time)\n{call(y_formula='y ~ x + u')}",
    f"e <- with(d, data.frame(y, z, id, time, x = age / 10))\n{call(data='e')}",
    f"terms <- c('x', 'age')\nf <- as.formula(paste('y ~', paste(terms, collapse = ' + ')))\n{call(y_formula='f')}",
    f"f <- y ~ x + I(age > limit); limit <- 40; x <- 0; limit <- 55\n{call(y_formula='f')}",
    f"k <- c(40, 55); centred <- function(v) v - mean(v)\n{call(y_formula='y ~ I(age > k[2]) + centred(time)')}",
    f"e <- d[rev(seq_len(nrow(d))), ]\n{call(y_formula='d$y ~ x + e$age')}",
    call(hfunc="function(y) {\n  u <- y + 1\n  u = u * 2\n  return(log(u) - u / (u + 3))\n}"),
    call(hfunc="function(y) abs(y - mean(d$y))"),
    f"y <- 2\n{call(hfunc='function(v) pmin(v, y)')}",
    f"h <- function(y, cap = 2 * k) {{ y[y > cap] <- cap; y }}; k <- 1; k <- 2\n{call(hfunc='h')}",
    f"power <- function(p) function(y) if (p == 0) log1p(y) else (y + 1)^p\n{call(hfunc='power(-0.5)')}",
    f"g <- function(a) a - 1; h <- \\(y) 2 - g(sqrt(y)) * g(-2)\n{call(hfunc='h')}",
    call(hfunc="function(y) {\n  cat('')\n  if (TRUE) return(sqrt(y))\n  y\n}"),
    f"h <- sqrt; top <- max(d$y) + 15\n{call(hfunc='h', support='seq(0, top)')}",
    f"unused <- glm(y ~ x, data = d)\nrun <- function(frame) {call(data='frame')}\nfit <- run(d[d$time > 0, ])",
    "sor(y ~ x, z ~ x, , id, , 'poisson', sup = 0:25, pi = 6, dat = d, init.beta = rep(0, 2))",
]


@pytest.mark.parametrize("script", SCRIPTS, ids=range(len(SCRIPTS)))
def test_a_script_gives_the_fit_of_what_r_would_pass_to_sor(r, d, script):
    reply = r.run(f"{STAND_IN}\n{script}\nseen", {"d": {name: from_python(d[name], name) for name in d}})
    assert reply.error is None
    seen = reply.value
    columns = {"y": seen["x"]["left"], "z": seen["w1"]["left"]}
    for name in ("x", "w1", "w2"):
        columns[name] = np.reshape(seen[name]["cells"], (seen[name]["width"][0], -1)).T
    table = dict(zip(seen["support"], seen["h"], strict=True))
    with quietly():
        expected = pysor.sor(
            "y ~ 0 + x",
            "z ~ 0 + w1",
            "~ 0 + w2",
            **{name: seen[name] for name in ("id", "waves", "weights", "support")},
            **{name: seen[name][0] for name in ("family", "CORSTR")},
            hfunc=lambda y: table[y],
            pi1_pi0_ratio=seen["ratio"],
            data=columns,
        )
        assert_same(r_compat.from_r(script, d=d), expected, 1e-6)


EXPRESSIONS = """
v[-1]; v[c(3, 1, 9, NA)]; v[v > 2]; v[0]; v[TRUE]; v[-9]; v[2.9]; v[f]; v[-which(v > 99)]; f[c(1, 7)]; s[v > 1]
rep(1:2, 2); rep(1:2, each = 2, times = 2); rep(s, 1:4); rep(1:3, length.out = 5); rep(f, len = 2); numeric(2)
sum(v); sum(v, 1, na.rm = TRUE); mean(v); mean(v, na.rm = T); max(v); min(v, 0, na.rm = TRUE)
range(v); range(v, na.rm = TRUE); length(v); length(NULL); length(unique(s)); which(v > 1); seq_along(s); rev(s)
order(v); order(s, -v); order(v, decreasing = TRUE); sort(v); sort(s); duplicated(s); unique(f)
table(s)["b"]; table(v > 0); sd(v); median(v, na.rm = F); e[e$s == "b", ]$v; ncol(e[, 1, drop = FALSE])
paste("a", v); paste0(s, 1:2, collapse = "+"); paste(1e5, 0.1 + 0.2, TRUE, f, sep = "_"); paste0("a", NULL)
{u <- v; u[u > 2] <- 0; u}; {u <- s; u[2] <- 5; u}; {u <- f; u[1:2] <- "a"; u}; {u <- v > 2; u[1] <- NA; u}
nrow(e[complete.cases(e), ]); dim(subset(e, v > 1)); names(e[, -1]); e[2, "v"]; e[[1]]
if (FALSE || 1 > 2) 1 else 2; TRUE && FALSE; -2^2; 1:3 - 1; as.numeric(factor(s[-1])); as.numeric(f[-2])
""".strip()


@pytest.mark.parametrize("line", EXPRESSIONS.splitlines(), ids=range(len(EXPRESSIONS.splitlines())))
def test_expressions_have_rs_values(r, line):
    start = (
        "v <- c(4, NA, 1, 3); s <- c('a', 'B', 'b', 'b'); f <- factor(s, c('b', 'a', 'B')); e <- data.frame(v, s, f)"
    )
    for expression in re.split(r"; (?![^{]*})", line):
        found = []

        def capture(node, variables):
            found.append(value_of(variables["it"]))  # noqa: B023

        Interpreter(Source("test", f"{start}; it <- {expression}; it <- (it); sor()"), {}, {}, capture).run()
        reply = r.run(f"{start}; it <- {expression}; list(as.vector(it), is.logical(it))")
        if isinstance(found[0], Factor):
            ours = list(found[0].labels())
        else:
            ours = [None if np.isnan(cell) else pytest.approx(cell) for cell in numbers(found[0])]
        theirs = [float(cell) if isinstance(cell, bool) else cell for cell in reply.value[0]]
        assert [theirs, reply.value[1]] == [ours, [isinstance(found[0], Logical)]], expression


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (call(pi1_pi0_ratio="ratio"), r"not look among the columns.*write d\$ratio"),
        (call(support="0:max(y)"), r"write d\$y"),
        (call(pi1_pi0_ratio="d$rate"), "no column 'rate'. Did you mean 'ratio'"),
        (call(pi1_pi0_ratio="NULL"), "pi1.pi0.ratio: NULL cannot be used"),
        (call(family="poisson"), "put it in quotes"),
        (f"e <- read.csv('a.csv')\n{call(data='e')}", "pysor.read_table"),
        (f"d$u <- ave(d$y, d$id)\n{call()}", r"(?s)in ave\(\).*pass it as a keyword.*ave\(d\$y"),
        (f"attach(d)\n{call()}", r"write d\$x"),
        (f"options(contrasts = c('contr.sum', 'contr.poly'))\n{call()}", r"C\(x, contr.sum\)"),
        (f"levels(d$site) <- c('a', 'b', 'c')\n{call()}", r"levels\(\) is not supported. Use factor"),
        (f"for (k in 1:2) {call()}", "Loop in Python"),
        (f"a <- {call()}\nb <- {call()}", "one call at a time"),
        (f"run <- function() {call()}\nrun(); run()", "one call at a time"),
        (f"if (FALSE) {call()}", "never reaches"),
        (f"fits <- lapply(1:2, function(k) {call()})", "lapply"),
        (f"fit <- {call()}\nfit$coefs <- exp(fit$coefs)", "changes the fit"),
        (f"b <- {call()}$coefs", "whole fit"),
        (f"fit <- {call()}\nfit <- update(fit, CORSTR = 'ar1')", "one call at a time"),
        (f"run <- function(k) {call()}\nrun(1); for (k in 2:3) print(run(k))", "Loop in Python"),
        (f"for (k in 1:4) d$x[k] <- 1\n{call()}", "loops are not supported"),
        (f"k <- 6; for (k in 1:4) print(k)\n{call(pi1_pi0_ratio='k')}", "loops are not supported"),
        (f"took <- system.time(while (TRUE) d <- d[-1, ])\n{call()}", "loops are not supported"),
        (f"r <- 6; f <- function() r <<- 2; u <- f()\n{call(pi1_pi0_ratio='r')}", "Assign with '<-'"),
        (f"d %<>% subset(time > 0)\n{call()}", "pipe is not supported"),
        (f"data.table::setorder(d, time)\n{call()}", "setorder"),
        (f"old <- options(contrasts = c('contr.sum', 'contr.poly'))\n{call()}", r"C\(x, contr.sum\)"),
        (f"lapply(files, source)\n{call()}", "lapply"),
        (f"if (nrow(d) > 9) stop('too many')\n{call()}", "stop"),
        (f"d <- read.csv('a.csv', na.strings = '9')\n{call()}", r"na.strings in read.csv\(\).*with na="),
        (f"d <- read.csv('a.csv', nrows = 100)\n{call()}", "nrows in read.csv"),
        (f"d <- read.csv('a.csv', header = FALSE)\n{call()}", "header in read.csv"),
        (f"d <- read.csv('a.csv', TRUE, ',', skip = 3)\n{call()}", "an unnamed option"),
        (f"d <- readr::read_csv('a.csv', na = '-9')\n{call()}", "na in readr::read_csv"),
        (f"r <<- 2\n{call()}", "Assign with '<-'"),
        (call(data="d %>% filter(time > 0)"), r"\|>"),
        (call(data="d[c(1, NA), ]"), r"which\(condition\)"),
        (call(data="d[c(TRUE, FALSE), ]"), "Give one for each"),
        (call(y_formula="as.formula(paste('y ~', c('x', 'time')))"), "collapse"),
        (call(hfunc="function(y) if (y > 1) 1 else 0"), r"ifelse\(\)"),
        (call(hfunc="function(y) y / sum(y)"), "each response by itself"),
        (call(hfunc="function(y) mean(d$y)"), "does not depend on its argument"),
        (call(hfunc="function(y) {" + "y <- y + y;" * 40 + "y}"), "too long"),
        (f"f <- function(a) f(a)\n{call(y0='f(1)')}", "call each other too often"),
        (call(weights="rep(1, 1e12)"), "the limit is"),
    ],
)
def test_what_is_left_is_refused_with_what_to_write(d, script, message):
    with pytest.raises(pysor.SORError, match=message) as caught:
        r_compat.from_r(script, d=d)
    assert type(caught.value) is pysor.SORError
    assert "library(pysor)" in str(caught.value)


HARMLESS = """
setwd("study"); options(digits = 3); sessionInfo(); spare <- 1; rm(spare)
show <- function(n) for (i in 1:n) print(i)
count <- function() calls <<- calls + 1
show(3); hist(d$y); knitr::kable(xtabs(~ x + z, d)); print(summary(glm(y ~ x, data = d)))
d %>% group_by(x) %>% summarise(n = n())
for (name in names(d)) { cells <- table(d[[name]]); barplot(cells) }
if (TRUE) { r <- 6; message("ratio: ", r) }
"""


def test_lines_that_cannot_affect_the_fit_are_passed_over(d):
    after = "plot(fit$coefs); count(); attach(d); d$x <- 0; repeat break\nwrite.csv(d, 'out.csv')"
    script = f"{HARMLESS}\nfit <- {call(pi1_pi0_ratio='r')}\n{after}"
    assert_same(r_compat.from_r(script, d=d), r_compat.from_r(call(), d=d))


def test_text_is_read_as_factors_if_the_script_says_so(d):
    frame = d.assign(dose=np.array(["1", "5", "20"])[d.id % 3], rank=np.array([1, 3, 2])[d.id % 3])
    read = "d <- read.csv('a.csv', header = T, sep = ';', na.strings = c('', 'NA'), stringsAsFactors = TRUE)"
    fit = r_compat.from_r(f"{read}\n{call(y_formula='y ~ as.numeric(dose)')}", d=frame)
    np.testing.assert_allclose(fit.coefs, r_compat.from_r(call(y_formula="y ~ rank"), d=frame).coefs)


def test_a_script_leaves_the_frame_alone_and_a_keyword_stands_for_its_file(d):
    before = d.copy()
    pasted = "> rm(list = ls())\n> my.data <- read.csv('a.csv')\n> my.data$x[1:4] <- 1\n> fit <-\n+ "
    pasted += call(data="my.data")
    changed = d.assign(x=d.x.mask(d.index < 4, 1))
    assert_same(r_compat.from_r(pasted, my_data=d), r_compat.from_r(call(), d=changed))
    pd.testing.assert_frame_equal(d, before)


def test_hfunc_may_be_a_python_function(d):
    expected = r_compat.from_r(call(hfunc="sqrt"), d=d)
    for text in ("np.sqrt", "root", "function(v) root(v)"):
        assert_same(r_compat.from_r(call(hfunc=text), d=d, root=lambda y: y**0.5), expected)


def test_other_kinds_of_frame(d):
    import polars

    script, plain = call(data="d[d$time < 3, ]"), d.drop(columns="site")
    expected = r_compat.from_r(script, d=plain)
    for frame in (plain.to_dict("list"), polars.DataFrame(plain.to_dict("list")), plain.set_index(["id", "time"])):
        assert_same(r_compat.from_r(script, d=frame), expected)


def test_a_series_in_another_order_is_not_matched_by_position(d):
    with pytest.raises(pysor.SORError, match="matches rows by position"):
        r_compat.from_r(call(pi1_pi0_ratio="2 * r"), d=d, r=d.ratio[::-1])


@pytest.mark.parametrize(
    ("script", "departure"),
    [
        (f"d$age[d$id %% 4 == 0] <- NA\n{call()}", "incomplete subjects"),
        (f"d <- d[order(d$time), ]\n{call(y_formula='d$y ~ x')}", "outside variable not sorted"),
        (f"d$weights <- d$age\n{call(y_formula='y ~ weights')}", "column overwritten"),
    ],
)
def test_a_script_on_which_r_gives_other_numbers_says_so(d, script, departure):
    with pytest.warns(r_compat.DepartureWarning, match=departure):
        r_compat.from_r(script, d=d)
