"""Saved fits: every format opens, and a damaged file is refused."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pysor
from tests.as_run import declared, recorded
from tests.samples import fit, quietly, sample

ROOT = Path(__file__).parents[2]
FORMAT_1 = ROOT / "tests/saved/format_1.json"


def test_a_file_of_format_1_is_still_read():
    """The file must never be written again: it stands for those that users have."""
    loaded, data = pysor.load(FORMAT_1), pysor.read_table(ROOT / "examples/referrals.csv")
    model = "symptoms ~ girl * time", "referred ~ girl * I(time > 0)", "~ I(time > 0)"
    result = pysor.sor(*model, id="id", family="poisson", pi1_pi0_ratio="ratio", CORSTR="exchangeable", data=data)
    pd.testing.assert_frame_equal(loaded.tidy(), result.tidy(), rtol=1e-5)
    np.testing.assert_allclose(loaded.vcov(), json.loads(FORMAT_1.read_text())["vcov"], rtol=1e-12)
    assert pysor.compare_fits([loaded, result]).tidy().fit.unique().tolist() == ["SOR (1)", "SOR (2)"]
    assert str(pickle.loads(pickle.dumps(loaded))) == str(loaded)
    for name in ("predict", "check", "describe", "report", "marginal_means", "ipw"):
        with pytest.raises(pysor.SORError, match=f"{name} needs the rows"):
            getattr(loaded, name)()
    page = (ROOT / "docs/reference/saved.md").read_text(encoding="utf-8")
    assert [name for name in json.loads(FORMAT_1.read_text()) if f"`{name}`" not in page] == []


def test_a_damaged_or_newer_file_is_refused_by_name(tmp_path):
    content, path = json.loads(FORMAT_1.read_text()), tmp_path / "bad.json"
    cases = [(FORMAT_1.read_text()[:900], "not complete JSON"), ("[]", 'no "format"'), ("", "not complete JSON")]
    cases += [(json.dumps(content | {"format": 3}), "format 3, which is newer")]
    cases += [(json.dumps(content | {"nobs": 2024}), "changed since it was saved")]
    for name in content:
        cases += [(json.dumps(content | {name: junk}), "damaged") for junk in ("x", [[1]], {}) if junk != content[name]]
        cases += [(json.dumps({key: item for key, item in content.items() if key != name}), "damaged")]
    for text, message in cases:
        path.write_text(text)
        with pytest.raises(pysor.SORError, match=rf"bad\.json .*{message}"):
            pysor.load(path)
    path.write_bytes(pickle.dumps(content))
    for given, message in [
        (path, "is a pickle"),
        (tmp_path / "absent.json", "could not be read"),
        (3, "name of a file"),
    ]:
        with pytest.raises(pysor.SORError, match=message):
            pysor.load(given)
    with pytest.raises(pysor.SORError, match=r"ends in \.json"):
        pysor.load(FORMAT_1).save(tmp_path / "study.csv")


def test_a_saved_file_quotes_no_id_and_no_response(tmp_path):
    data = sample("poisson").assign(id=lambda d: "P" + (d.id + 70000).astype(str))
    data.loc[1, "id"] += " "
    data.loc[7, "y"] = 173
    with quietly():
        result = fit(data, hfunc="log1p(y)", support=range(30), subset=f"id != '{data.id[40]}'")
    result.save(tmp_path / "fit.json")
    text = (tmp_path / "fit.json").read_text()
    assert "such as 173" in str(result) and "P70" in str(result) and "such as" not in text and "P70" not in text
    assert "1 warning(s) about the data" in str(pysor.load(tmp_path / "fit.json"))


FORMAT_2 = ROOT / "tests/saved/format_2.json"


def test_a_file_of_format_2_is_still_read():
    """This file too must never be written again. It is of `declared(...)` below, with the small-sample correction."""
    loaded = pysor.load(FORMAT_2)
    frame = recorded().assign(x=lambda d: d.x.where(d.id % 11 > 0))
    result = declared(frame, cov_type="bias_reduced", t_reference=True)
    pd.testing.assert_frame_equal(loaded.contrast("x + time"), result.contrast("x + time"), rtol=1e-5)
    pd.testing.assert_frame_equal(loaded.flow().tidy(), result.flow(min_count=5).tidy())
    pd.testing.assert_frame_equal(loaded.flow().by_wave, result.flow(min_count=5).by_wave)
    content = json.loads(FORMAT_2.read_text())
    page = (ROOT / "docs/reference/saved.md").read_text(encoding="utf-8")
    assert [name for name in [*content, *content["account"]] if f"`{name}`" not in page] == []
    assert set(json.loads(FORMAT_1.read_text())) < set(content)


@pytest.mark.parametrize("source", [FORMAT_1, FORMAT_2])
def test_a_file_that_was_reformatted_or_saved_again_opens_whole(source, tmp_path):
    """jq and JavaScript write 0.0 as 0."""
    content = json.loads(source.read_text(), parse_float=lambda text: int(x) if (x := float(text)).is_integer() else x)
    (tmp_path / "tidied.json").write_text(json.dumps(content, indent=4, sort_keys=True))
    original = pysor.load(source)
    original.save(tmp_path / "again.json")
    for name in ("tidied.json", "again.json"):
        loaded = pysor.load(tmp_path / name)
        assert (str(loaded), loaded.methods_text()) == (str(original), original.methods_text())
        assert str(loaded.flow()) == str(original.flow())


def test_a_save_that_fails_leaves_the_earlier_file(tmp_path, monkeypatch):
    loaded = pysor.load(FORMAT_2)
    loaded.save(path := tmp_path / "fit.json")
    before = path.read_bytes()

    def until_the_disk_is_full(file, text, **_):
        file.write_bytes(text[:100].encode())
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_text", until_the_disk_is_full)
    with pytest.raises(pysor.SORError, match="No space left"):
        loaded.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_fit_of_format_1_pools_with_one_of_today():
    data = pysor.read_table(ROOT / "examples/referrals.csv").assign(symptoms=lambda d: d.symptoms.mask(d.index < 9, 1))
    model = "symptoms ~ girl * time", "referred ~ girl * I(time > 0)", "~ I(time > 0)"
    today = pysor.sor(*model, id="id", family="poisson", pi1_pi0_ratio="ratio", CORSTR="exchangeable", data=data)
    loaded = pysor.load(FORMAT_1)
    assert "Correlation: exchangeable" in str(pysor.pool([loaded, today]))
    with quietly():
        assert "Correlation: exchangeable" in str(pysor.pool([loaded, loaded]))
