"""Each row keeps its own values, subject and line on the way from a file or a frame to the output."""

import json

import numpy as np
import pandas as pd
import pytest

import pysor
from pysor.cli import main
from tests.samples import assert_same, fit, quietly, sample

FLAGS = ["--y-formula", "y ~ x + time", "--w1-formula", "z ~ x", "--id", "id"]
# A long file is read by a quicker route than a short one.
LENGTHS = [100, 3000]


@pytest.mark.parametrize("structure", ["independence", "ar1"])
def test_subjects_rows_may_be_interleaved(counts, structure):
    counts = counts.assign(ratio=2 + counts.x, w=1 + counts.id % 3, pi0=0.01 * (1 + counts.id % 5))
    # No waves are given, so the order of a subject's own rows is their order in time.
    by_visit = counts.sort_values(["time", "age"])
    expected, found = (fit(data, pi1_pi0_ratio="ratio", weights="w", CORSTR=structure) for data in (counts, by_visit))
    assert_same(found, expected)
    assert_same(found.ipw("pi0"), expected.ipw("pi0"))
    pd.testing.assert_frame_equal(found.fitted().loc[counts.index], expected.fitted())


def test_influence_names_the_right_subjects_when_one_is_left_out(counts):
    gone = counts.id == counts.id.unique()[3]
    with pytest.warns(pysor.DataWarning):
        table = fit(counts.assign(y=counts.y.mask(gone))).influence()
    assert list(table.index) == list(counts.id[~gone].unique())
    pd.testing.assert_frame_equal(table, fit(counts[~gone]).influence())


@pytest.mark.parametrize("rows", LENGTHS)
def test_an_error_names_the_line_of_the_file(tmp_path, capsys, rows):
    data = sample("poisson", 4000)[:rows].copy()
    data.loc[57, "y"] = -1
    lines = ["The study", "", *data.to_csv(index=False).splitlines()]
    (path := tmp_path / "study.csv").write_text("\n".join(lines))
    (line,) = [number for number, text in enumerate(lines, 1) if ",-1," in text]
    assert len(data) == rows and main(["fit", str(path), *FLAGS, "--family", "poisson"]) == 2
    assert f"is -1 in line {line}." in capsys.readouterr().err


@pytest.mark.parametrize("rows", LENGTHS)
def test_a_users_word_for_missing_is_missing(tmp_path, rows):
    dose, site = np.arange(rows).astype(object), np.resize(["north", "south"], rows).astype(object)
    dose[[3, -1]], site[[5, -2]] = "refused", "refused"
    pd.DataFrame({"dose": dose, "site": site}).to_csv(path := tmp_path / "study.csv", index=False)
    frame = pysor.read_table(path, na="refused")
    np.testing.assert_array_equal(frame["dose"], np.where(dose == "refused", np.nan, dose).astype(float))
    assert list(np.flatnonzero(frame["site"].isna())) == [5, rows - 2]


def test_skip_counts_the_lines_above_a_spreadsheets_header(tmp_path):
    cells = [["The study", "May"], ["first", "second"], ["dose", "y"], [1, 2], [3, 4]]
    pd.DataFrame(cells).to_excel(path := tmp_path / "study.xlsx", header=False, index=False)
    assert pysor.read_table(path, skip=2).to_dict("list") == {"dose": [1, 3], "y": [2, 4]}


def test_an_r_file_keeps_its_ordered_factors_and_its_declared_missing_values(r, r_package, tmp_path):
    r_package("haven")
    path = tmp_path / "study.rds"
    reply = r.run(f"""d <- data.frame(grade = ordered(c("low", "high", "mid", "low", "mid"), c("low", "mid", "high")))
        d$score <- haven::labelled_spss(c(1, 97, 98, 99, -1), na_range = c(97, 99), na_values = -1)
        saveRDS(d, "{path.as_posix()}")
        list(as.numeric(model.matrix(~ grade, d)), as.numeric(is.na(d$score)))""")
    assert reply.error is None
    with quietly():
        frame = pysor.read_table(path)
    np.testing.assert_allclose(pysor.model_matrix("~ grade", frame).T.to_numpy().ravel(), reply.value[0], atol=1e-12)
    assert list(frame["score"].isna()) == reply.value[1] == [0, 1, 1, 1, 1]


def test_every_field_of_the_json_is_the_fits_own(tmp_path, capsys):
    data = sample("normal")
    data.to_csv(path := tmp_path / "study.csv", index=False)
    options = ["--family", "normal", "--pi1-pi0-ratio", "6", "--corstr", "exchangeable", "--format", "json"]
    assert main(["fit", str(path), *FLAGS, *options]) == 0
    record = json.loads(capsys.readouterr().out)
    result = fit(data, "normal", w1_formula="z ~ x", w2_formula="~ 1", CORSTR="exchangeable")
    for name in ("coefs", "se_coefs", "alpha", "dispersion", "nobs", "n_clusters", "n_iter"):
        np.testing.assert_allclose(record[name], getattr(result, name), rtol=1e-7, err_msg=name)
    np.testing.assert_allclose(record["vcov"], result.vcov(), rtol=1e-7)
    assert (record["family"], record["link"], record["converged"]) == ("normal", "identity", True)
