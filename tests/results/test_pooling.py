"""Rubin's rules against R's mitools, and CIC against R's geepack."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from maketables import ETable
from scipy import stats

import pysor
from pysor.numerics.gee import scoring_for
from tests.as_run import declared, recorded
from tests.r.test_r_live import value
from tests.samples import fit, quietly, sample


def imputations(count=4):
    data = sample("poisson")
    lost = data.id % 4 == 0
    draws = np.random.default_rng(0).normal(50, 10, (count, data.id.max() + 1))
    return [data.assign(age=data.age.mask(lost, ages[data.id])) for ages in draws]


@pytest.fixture(scope="module")
def fits():
    return [fit(data, y_formula="y ~ x * age") for data in imputations()]


def assert_as_mitools(r, table, estimates, errors, complete_df):
    long = pd.concat(estimates).to_frame("b").assign(se=np.concatenate(errors), m=np.repeat(range(4), len(table)))
    code = """variances <- lapply(split(d$se, d$m), function(se) diag(se^2, length(se)))
        m <- mitools::MIcombine(split(d$b, d$m), variances)
        lapply(list(coef(m), sqrt(diag(vcov(m))), m$df), function(x) unname(c(x)))"""
    estimate, error, large_df = map(np.array, value(r, code, long.reset_index(drop=True)))
    np.testing.assert_allclose(table["estimate"], estimate, rtol=1e-9)
    np.testing.assert_allclose(table["std_error"], error, rtol=1e-9)
    # mitools gives Rubin's large-sample degrees of freedom. The rest is Barnard and Rubin's, as they printed it.
    share = np.sqrt(3 / large_df)
    df = 1 / (1 / large_df + (complete_df + 3) / ((complete_df + 1) * complete_df * (1 - share)))
    increase = share / (1 - share)
    np.testing.assert_allclose(table["df"], df, rtol=1e-7)
    np.testing.assert_allclose(table["fmi"], (increase + 2 / (df + 3)) / (increase + 1), rtol=1e-7)
    if "p_value" in table:
        np.testing.assert_allclose(table["p_value"], 2 * stats.t(df).sf(np.abs(estimate / error)), rtol=1e-6)
        np.testing.assert_allclose(table["conf_high"], stats.t(df, estimate, error).ppf(0.975), rtol=1e-6)


def test_coefficients_contrasts_and_means_are_pooled_as_by_mitools(r, r_package, fits):
    r_package("mitools")
    pooled, means = pysor.pool(fits), [each.marginal_means({"x": [0, 1], "age": [40, 60]}) for each in fits]
    contrasts = ["x + 50 * x:age", "age = 0.01"]

    def log_ratios(item):
        table = item.ratios("x")
        return table.assign(**{name: np.log(table[name]) for name in ("estimate", "conf_high")})

    for ask, whole, parts in [
        (lambda item: item.tidy(), pooled, fits),
        (lambda item: item.contrast(contrasts), pooled, fits),
        (lambda item: item.tidy(), pysor.pool(means), means),
        (lambda item: item.differences("x"), pysor.pool(means), means),
        (log_ratios, pysor.pool(means), means),
    ]:
        tables = [ask(part) for part in parts]
        columns = ([table[name] for table in tables] for name in ("estimate", "std_error"))
        assert_as_mitools(r, ask(whole), *columns, fits[0].n_clusters - 4)


def test_the_pooled_covariance_ratios_and_print_agree_with_the_table(fits):
    pooled, weights = pysor.pool(each for each in fits), np.array([0, 1, 0, 50])
    assert weights @ pooled.vcov() @ weights == pytest.approx(pooled.contrast(weights)["std_error"].iloc[0] ** 2)
    np.testing.assert_allclose(pooled.tidy(exponentiate=True)["conf_low"], np.exp(pooled.tidy()["conf_low"]))
    assert "pooled over 4 imputations" in str(pooled) and f"{pooled.tidy().loc['age', 'fmi']:.0%}" in str(pooled)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "ipw"}, "method"),
        ({"y_formula": "y ~ x + age"}, "coefficients"),
        ({"y_formula": "y ~ x * age + offset(time / 9)"}, "offset"),
        ({"y_formula": "I(y + 1) ~ x * age"}, "response"),
        ({"family": "normal", "link": "log"}, "family"),
        ({"w2_formula": "~ 1"}, "w2_formula"),
        ({"hfunc": "log1p(y)"}, "hfunc"),
        ({"CORSTR": "ar1"}, "CORSTR"),
        ({"maxit": 1}, "Fit 2 did not converge"),
        ({"data": sample("poisson").iloc[4:]}, "same rows"),
    ],
)
def test_different_analyses_are_refused(fits, changes, message):
    with quietly():
        other = fit(**{"data": imputations()[1], "y_formula": "y ~ x * age"} | changes)
    with pytest.raises(pysor.SORError, match=message):
        pysor.pool([fits[0], other])


@pytest.mark.parametrize("term", ["ns(age, 2)", "scale(age)", "I(age - mean(age))"])
def test_knots_and_centres_that_move_with_the_imputation_are_refused(term):
    fits = [fit(data, y_formula=f"y ~ x + {term}") for data in imputations(2)]
    with pytest.raises(pysor.SORError, match="knots or its centre"):
        pysor.pool(fits)
    assert len(pysor.pool([each.marginal_means({"age": [40, 60]}) for each in fits]).tidy()) == 2


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ cut({0}, 3, labels = c('a', 'b', 'c'))",
        "y ~ cut({0}, quantile({0}, 0:2/2), include.lowest = TRUE, labels = c('low', 'high'))",
        "y ~ I({0} - centre)",
        "scale({0}) ~ x",
        "as.numeric({0} > median({0})) ~ x",
    ],
)
def test_breaks_and_responses_are_pooled_only_if_they_stay_the_same(formula, tmp_path):
    def fits_with(column):
        found = []
        for shift, data in zip((0, 40), imputations(2), strict=True):
            data.loc[data.id % 4 == 0, "age"] += shift  # so that both the median and the range move
            frame = data.assign(complete=imputations(1)[0].age, y=data.y + data.age, x=data.x + data.age / 100)
            centre = frame[column].mean()  # noqa: F841
            found.append(pysor.sor(formula.format(column), data=frame, family="normal", method="naive"))
        return found

    same = fits_with("complete")
    moved = fits_with("age")
    for form in (list, lambda fits: saved(fits, tmp_path)):
        np.testing.assert_allclose(pysor.pool(form(same)).coefs, (same[0].coefs + same[1].coefs) / 2)
        with pytest.raises(pysor.SORError, match="its breaks, its knots or its centre"):
            pysor.pool(form(moved))
    if not formula.startswith("y"):
        with pytest.raises(pysor.SORError, match=r"as numbers in the formula\.$"):
            pysor.pool([each.marginal_means({"x": 1}) for each in moved])


def test_a_users_function_that_looks_across_imputed_rows_is_doubted():
    def centred(values):
        return values - values.mean()

    def pooled(formula):
        return pysor.pool([pysor.sor(formula, data=data, family="normal", method="naive") for data in imputations(2)])

    with pytest.warns(pysor.ModelWarning, match=r"centred\(age\) for a row depends on the other rows"):
        assert "depends on the other rows" in pooled("y ~ centred(age)").notes[-1]
    assert not any("other rows" in note for note in pooled("y ~ age + centred(time)").notes)


def test_curves_over_an_imputed_column_are_told_to_give_their_values():
    data = sample("poisson")
    fits = [fit(data.assign(age=data.age + shift), y_formula="y ~ age", method="ipw") for shift in (0, 5)]
    with pytest.raises(pysor.SORError, match="named without values takes them from its own"):
        pysor.pool([each.marginal_means("age") for each in fits])
    assert pysor.pool([each.marginal_means({"age": [40, 50]}) for each in fits]).tidy().age.tolist() == [40, 50]


def test_a_spline_of_a_complete_column_can_be_pooled():
    fits = [fit(data.sample(frac=1, random_state=1), y_formula="y ~ age + ns(time, 2)") for data in imputations(2)]
    assert len(pysor.pool(fits).tidy()) == 4


def test_what_is_not_a_set_of_imputations_is_refused(fits):
    means = [each.marginal_means({"x": k}) for k, each in enumerate(fits[:2])]
    for wrong in (fits[0], fits[:1], [], [fits[0], means[0]], "fits"):
        with pytest.raises(pysor.SORError, match="two or more fits"):
            pysor.pool(wrong)
    with pytest.raises(pysor.SORError, match="different values of x"):
        pysor.pool(means)
    with pytest.warns(pysor.DataWarning, match="same estimates"):
        twice = pysor.pool([means[0], means[0]])
    with pytest.raises(pysor.SORError, match="pooled already"):
        pysor.pool([twice, means[0]])


# From mice 3.15: F, its denominator's degrees of freedom and p, for the first three, two and one of these terms.
TESTED = ["x", "x:age", "age"]
MICE = [2.073724983, 155.8833292, 0.1059299657, 3.029010537, 155.1249228, 0.05123351441]
MICE += [0.04097067633, 46.62054794, 0.8404752795]


def joint_tests():
    pooled = pysor.pool(fits := [fit(data, y_formula="y ~ x * age", method="ipw") for data in imputations(6)])
    tests = [pooled.wald_test(TESTED[:k]) for k in (3, 2, 1)]
    return fits, [test[name] for test in tests for name in ("statistic", "df_denominator", "p_value")]


def test_the_pooled_joint_test_is_the_recorded_one_of_mice():
    np.testing.assert_allclose(joint_tests()[1], MICE, rtol=1e-6)


def test_the_pooled_joint_test_is_mices_d1(r, r_package):
    """D1 = Q' U^-1 Q / (k (1 + r)), of Li, Raghunathan and Rubin (1991), on the degrees of freedom of Reiter (2007).

    mice is given objects that have just each fit's coefficients and covariance.
    """
    r_package("mice")
    r_package("mitml")
    fits, ours = joint_tests()
    order = ["(Intercept)", *TESTED[::-1]]
    rows = [each.vcov().loc[order, order].set_axis(list("abcd"), axis=1).assign(est=each.coefs) for each in fits]
    code = f"""registerS3method("vcov", "given", function(object, ...) object$v)
        registerS3method("tidy", "given", function(x, ...) data.frame(term = names(coef(x)), estimate = coef(x),
            std.error = sqrt(diag(x$v))), envir = asNamespace("generics"))
        registerS3method("glance", "given", function(x, ...) data.frame(nobs = {fits[0].n_clusters},
            df.residual = {fits[0].n_clusters - 4}), envir = asNamespace("generics"))
        first <- function(k) mice::as.mira(lapply(unname(split(d, rep(1:6, each = 4))), function(one) {{
            v <- as.matrix(one[1:k, 1:k, drop = FALSE]); rownames(v) <- colnames(v)
            structure(list(coefficients = setNames(one$est[1:k], colnames(v)), v = v,
                formula = reformulate(colnames(v), "y")), class = "given") }}))
        c(sapply(1:3, function(k) mice::D1(first(4), first(k), dfcom = {fits[0].n_clusters - 4})$result[c(1, 3, 4)]))"""
    theirs = value(r, code, pd.concat(rows, ignore_index=True))
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    np.testing.assert_allclose(MICE, theirs, rtol=1e-6)


# From mitml 0.4-4: F and its denominator's degrees of freedom in a large sample, for these (imputations, terms).
FEW_IMPUTATIONS = [(5, 1), (3, 2), (2, 3)]
MITML = [0.4432375955, 427.0705302, 0.3894792730, 321.7407504, 2.142465713, 229.9274375]


@pytest.fixture(scope="module")
def five_fits():
    return [fit(data, y_formula="y ~ x * age", method="ipw") for data in imputations(5)]


def test_where_reiters_formula_fails_the_joint_test_is_the_recorded_one_of_mitml(five_fits):
    found = []
    for count, tested in FEW_IMPUTATIONS:
        pooled = pysor.pool(five_fits[:count])._record.estimates
        test = replace(pooled, complete_df=10**12).combination(np.eye(4)[-tested:]).joint_test()
        found += [test["statistic"], test["df_denominator"]]
    np.testing.assert_allclose(found, MITML, rtol=1e-6)


def test_the_recorded_joint_tests_of_few_imputations_are_mitmls(r, r_package, five_fits):
    r_package("mitml")
    rows = [each.vcov().set_axis(list("abcd"), axis=1).assign(est=each.coefs) for each in five_fits]
    calls = ", ".join(f"d1({count}, {tested})" for count, tested in FEW_IMPUTATIONS)
    code = f"""d1 <- function(m, k) {{
            each <- split(d, rep(1:5, each = 4))[1:m]
            qhat <- sapply(each, function(one) setNames(one$est, letters[1:4]))
            uhat <- sapply(each, function(one) as.matrix(one[1:4]), simplify = "array")
            dimnames(uhat) <- list(letters[1:4], letters[1:4], NULL)
            mitml::testConstraints(qhat = qhat, uhat = uhat, constraints = tail(letters[1:4], k))$test[c(1, 3)] }}
        c({calls})"""
    np.testing.assert_allclose(MITML, value(r, code, pd.concat(rows, ignore_index=True)), rtol=1e-6)


def test_with_few_imputations_the_joint_test_still_has_sound_degrees_of_freedom(five_fits):
    """For one coefficient F is the square of t, and up to five imputations it has Barnard and Rubin's freedom."""
    for count in (2, 3, 4, 5):
        pooled = pysor.pool(five_fits[:count])
        test, row = pooled.wald_test("age"), pooled.tidy().loc["age"]
        assert [test["statistic"], test["df_denominator"]] == pytest.approx([row["statistic"] ** 2, row["df"]])
    with pytest.raises(pysor.SORError, match="contradict"):
        pooled.wald_test(["age = 0", "age = 1"])


def saved(results, folder):
    for number, result in enumerate(results):
        result.save(folder / f"{number}.json")
    return [pysor.load(folder / f"{number}.json") for number in range(len(results))]


def test_loaded_and_pooled_fits_go_into_pools_comparisons_and_tables(fits, tmp_path):
    pooled, loaded = pysor.pool(fits), saved(fits, tmp_path)
    for other in (pysor.pool([fits[0], *loaded[1:]]), *saved([pysor.pool(loaded)], tmp_path)):
        assert isinstance(other, pysor.Pooled) and str(other) == str(pooled)
        pd.testing.assert_frame_equal(other.wald_test(), pooled.wald_test())
    table = pysor.compare_fits([fits[0], pooled], exponentiate=True).tidy().query("fit == 'SOR, pooled'")
    np.testing.assert_allclose(table["conf_low"], np.exp(pooled.tidy()["conf_low"]))
    tex = ETable([pooled.as_ratios(), loaded[0]]).make(type="tex")
    assert f"{np.exp(pooled.coefs['x']):.3f}" in tex and f"{fits[0].se_coefs['x']:.3f}" in tex and "SOR, pooled" in tex
    assert "each of 4 imputed data sets" in pooled.methods_text() and "normal distribution" not in pooled.methods_text()
    with pytest.raises(pysor.SORError, match="pooled already"):
        pysor.pool([pooled, fits[0]])


@pytest.mark.parametrize("term", ["ns({}, 2)", "poly({}, 2)", "I({0} - mean({0}))"])
def test_loaded_fits_are_pooled_only_if_they_share_their_knots(term, tmp_path):
    shuffled = [data.sample(frac=1, random_state=k) for k, data in enumerate(imputations(2))]
    same, moved = (
        [fit(d, y_formula=f"y ~ {a} + {term.format(b)}", method="ipw") for d in shuffled]
        for a, b in [("age", "time"), ("time", "age")]
    )
    assert pysor.pool(saved(same, tmp_path)).tidy().equals(pysor.pool(same).tidy())
    with pytest.raises(pysor.SORError, match="knots or its centre"):
        pysor.pool(saved(moved, tmp_path))


def test_cic_is_geepacks(r, r_package):
    r_package("geepack")
    data = sample("binomial")
    # geepack divides the information by an estimated scale, which a binomial response does not have.
    code = """m <- geepack::geeglm(y ~ x + time, binomial, d, id = id)
        unname(geepack::QIC(m, env = environment())['CIC'] * m$geese$gamma)"""
    ours = pysor.compare_fits([fit(data, "binomial").naive()]).cic.iloc[0]
    assert ours == pytest.approx(value(r, code, data)[0], rel=1e-5)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
def test_cic_uses_the_sampled_moments(family):
    """D is the numerical derivative of the sampled mean."""
    result = fit(sample(family), family, CORSTR="exchangeable")
    fitted = result._fitted
    scoring = scoring_for(fitted.sample, fitted.model, fitted.solution.auxiliary.tilt)
    mean, nuisance = fitted.solution.point.mean, fitted.solution.point.nuisance
    up, down = (scoring.source(mean * np.exp(step), nuisance).mean for step in (1e-5, -1e-5))
    d = fitted.data.x.columns * (up - down) / 2e-5
    expected = np.trace((d / fitted.solution.point.moments.variance) @ d.T @ result.vcov().to_numpy())
    assert pysor.compare_fits([result]).cic.iloc[0] == pytest.approx(expected, rel=1e-5)


def test_cic_is_printed_only_for_a_choice_of_correlation(counts):
    fits = {name: fit(counts, CORSTR=name) for name in ("independence", "exchangeable")}
    comparison = pysor.compare_fits(fits)
    assert f"{comparison.cic['exchangeable']:.2f}" in str(comparison).partition("CIC")[2]
    for other in (fits["exchangeable"].ipw(), fit(counts, CORSTR="ar1", pi1_pi0_ratio=3), fits["independence"]):
        assert "CIC" not in str(pysor.compare_fits([fits["independence"], other]))


def imputed_studies():
    frame = recorded()
    return [frame.assign(x=frame.x.mask(frame.id % 7 == k, 0)) for k in range(3)]


@pytest.mark.parametrize(
    "other",
    [
        {"weights": "last_due"},
        {"pi1_pi0_ratio": 4},
        {"nonresponse": "~ x"},
        {"missed": "~ y"},
        {"sampled": "invited > 0"},
    ],
    ids=lambda other: next(iter(other)),
)
def test_fits_that_differ_in_their_weights_are_not_pooled(other):
    first, second, _ = imputed_studies()
    design = {"cohort": None, "pi1_pi0_ratio": 3.5}
    with pytest.raises(pysor.SORError, match=f"differ in their {next(iter(other))}"):
        pysor.pool([declared(first, **design), declared(second, **design | other)])


def test_a_pooled_fit_says_what_it_was_weighted_for():
    text = " ".join(str(pysor.pool([declared(frame) for frame in imputed_studies()])).split())
    assert all(words in text for words in ("Nonresponse: the model is ~ age", "leaving is ~ y + x", "Correlation"))


def test_pooling_starts_from_the_clusters_and_not_from_the_subjects():
    """With next to no information missing, Barnard and Rubin's degrees of freedom are nearly those of complete data."""
    frame = recorded().assign(clinic=lambda d: d.id % 20)
    with quietly():
        fits = [declared(frame.assign(y=frame.y + 1e-6 * k), cluster="clinic", t_reference=False) for k in range(3)]
    complete = 20 - 3
    np.testing.assert_allclose(pysor.pool(fits).tidy()["df"], complete * (complete + 1) / (complete + 3), rtol=1e-3)
