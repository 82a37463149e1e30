"""Files as people save them."""

import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysor
from tests.samples import quietly

CLEAN = "id,größe,site,y\n1,1.5,Zürich,0\n2,NA,Bern,3\n3,-0.25,Bern,1\n"
EXPECTED = {"id": [1, 2, 3], "größe": [1.5, np.nan, -0.25], "site": ["Zürich", "Bern", "Bern"], "y": [0, 3, 1]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "study.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return pysor.read_table(path, **options)

    return read


def use(frame, formula="~ a"):
    return pysor.model_matrix(formula, frame)


def assert_clean(frame):
    pd.testing.assert_frame_equal(frame, pd.DataFrame(EXPECTED), check_column_type=False)


FORMS = {
    "plain": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    **{f"separator {sep!r}": CLEAN.replace(",", sep) for sep in ("\t", ";", "|", "   ", " , ")},
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\r\r\n", ",\n")},
    "no last line end": CLEAN.rstrip(),
    "title": "The study; second export\n\n" + CLEAN,
    "title with commas": "The study, Bern, May\n" + CLEAN,
    "padded title": "The study;;;\n;;;\n" + EUROPEAN + ";;;\n",
    "quoted and padded": CLEAN.replace("Bern", ' "Bern" ').replace("site", '"site"'),
    "row names": "".join(f'"{k or ""}",{line}\n' for k, line in enumerate(CLEAN.split())),
    "minus sign": CLEAN.replace("-", "\u2212"),
    **{f"missing as {mark!r}": CLEAN.replace("NA", mark) for mark in (".", "N/A", "", " ", '"NA"')},
}


@pytest.mark.parametrize("form", FORMS)
def test_form_reads_as_the_clean_file(read, form):
    assert_clean(read(FORMS[form]))


def test_a_code_page_is_read_and_named(read):
    with pytest.warns(pysor.DataWarning, match="cp1252.*--encoding"):
        assert_clean(read(EUROPEAN.encode("cp1252")))
    with pytest.warns(pysor.DataWarning, match="cp1251"):
        assert read("город,y\nМосква,1\nновосибирск,2\nказань,3\n".encode("cp1251"))["город"][0] == "Москва"  # noqa: RUF001
    assert read("a,y\nŁódź,1\n".encode("cp1250"), encoding="cp1250").a[0] == "Łódź"


def test_spaces_inside_quotes_are_kept(read):
    assert read('a,b\n1,"x"" ,y"\n').b.tolist() == ['x" ,y']


def test_ids_stay_different(read):
    assert read("id,y\n007,1\n7,2\n").id.tolist() == ["007", "7"]
    assert read("id,y\n007,1\n008,2\n", text="id").id.tolist() == ["007", "008"]
    assert read(f"id,y\n{2**53},1\n{2**53 + 1},2\n,3\n").id.dropna().tolist() == [2**53, 2**53 + 1]
    assert read(f"id,y\n{2**70},1\n{2**70 + 1},2\n").id.nunique() == 2


def test_logicals_and_words_that_are_not_missing(read):
    frame = read("a,b,c\nTRUE,None,T\nfalse,Some,F\nNA,None,F\n")
    assert frame.a.tolist() == [True, False, pd.NA] and frame.b.tolist() == ["None", "Some", "None"]


def test_a_short_header_in_a_comma_file_is_warned_of(read):
    with pytest.warns(pysor.DataWarning, match="row names"):
        read("id,y,x\n1,3,2,5\n2,4,1,5\n")


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (
            "a;b\n1.234;x\n2.500;y\n",
            "'1.234' in column 'a', row 0, is ambiguous.*--decimal",
            {"decimal": ","},
            [1234, 2500],
        ),
        ("a;b\n1,234;x\n2,500;y\n", "ambiguous.*--decimal", {"decimal": ","}, [1.234, 2.5]),
        ('a,b\n"1,234",x\n12,y\n', "ambiguous.*--decimal", {"decimal": "."}, [1234, 12]),
        ("a,b\n1,x\n\n2,y\nrefused,z\n", "'refused' in column 'a', row 2.*--na", {"na": "refused"}, [1, 2, np.nan]),
        ("a,b\n1,x\n2,y\n3+,z\n", "row 2.*--text", {"text": "a"}, ["1", "2", "3+"]),
        ("2019,2020\n1,2\n", "no header.*--skip", {"skip": 0}, [1]),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, content, message, options, expected):
    with pytest.raises(pysor.SORError, match=message):
        use(read(content))
    np.testing.assert_equal(read(content, **options).iloc[:, 0].tolist(), expected)


def test_thousands_are_read_where_both_marks_show(read):
    assert read("a;b\n1.234,5;x\n2.000;y\n").a.tolist() == [1234.5, 2000]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        (CLEAN + "4,2\n", "line 5 has 2 cell"),
        (CLEAN + "4,2,5,Bern,1\n", "line 5 has 5 cell"),
        (CLEAN + '4,2,"Bern,1\n5,2,Bern,1\n', "line 5 has a quote"),
        (b"PK\x03\x04\x00\x00\xff" + bytes(range(256)), "not a zip file"),
        (b"ARROW1\x00\x00\xff" + bytes(range(256)), "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "Compressed file ended"),
        ("<html><table><tr><td>a,b</td></tr>\n<tr><td>1,2</td></tr>", "HTML, XML or JSON"),
        ('[{"a": 1, "b": 2},\n{"a": 3, "b": 4}]', "HTML, XML or JSON"),
    ],
)
def test_damage_is_refused(read, content, message):
    with pytest.raises(pysor.SORError, match=message):
        read(content)


@pytest.mark.parametrize("rows", [0, 3000])
@pytest.mark.parametrize("cell", ["Zürich".encode("cp1252"), "Zü".encode()[:-1], b"12\xa0"])
def test_a_stray_byte_spoils_only_its_own_column(read, rows, cell):
    frame = read((CLEAN + "9,1,Bern,2\n" * rows).encode() + b"4,2," + cell + b",7\n")
    assert frame["y"].tolist() == [0, 3, 1, *[2] * rows, 7] and use(frame, "~ y").shape == (rows + 4, 2)
    with pytest.raises(pysor.SORError, match=f"site. could not be read .* stray byte on line {rows + 5}"):
        use(frame, "~ site")


def test_excel(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "study.xlsx") as book:
        pd.DataFrame(EXPECTED).to_excel(book, sheet_name="visits", index=False, startrow=2, startcol=1, na_rep="NA")
        book.sheets["visits"]["A1"] = "The study"
        pd.DataFrame({"id": ["007", "7"]}).to_excel(book, sheet_name="ids", index=False)
        pd.DataFrame([[2019, 2020], [1, 2]]).to_excel(book, sheet_name="late", index=False, startrow=3, startcol=2)
    with pytest.raises(pysor.SORError, match=r"several sheets: visits, ids.*--sheet"):
        pysor.read_table(path)
    assert_clean(pysor.read_table(path, sheet="visits"))
    assert_clean(pysor.read_table(path, sheet="visits", skip=2))
    assert pysor.read_table(path, sheet="late", skip=4).columns.tolist() == ["2019", "2020"]
    assert pysor.read_table(path, sheet="ids").id.tolist() == ["007", "7"]


@pytest.mark.parametrize("suffix", ["parquet", "dta", "sav"])
def test_factor_levels_are_kept(tmp_path, suffix):
    path, frame = tmp_path / f"study.{suffix}", pd.DataFrame({"arm": [2.0, 1, np.nan, 2], "y": [1.5, 2, 3, np.nan]})
    if suffix == "parquet":
        frame.assign(arm=pd.Categorical.from_codes([1, 0, -1, 1], ["placebo", "drug"])).to_parquet(path)
    else:
        getattr(pyreadstat, f"write_{suffix}")(
            frame, str(path), variable_value_labels={"arm": {1: "placebo", 2: "drug"}}
        )
    with pytest.warns(pysor.DataWarning, match="arm: 1, y: 1"):
        matrix = pysor.model_matrix("~ arm + y", pysor.read_table(path))
    assert matrix.to_dict("list") == {"(Intercept)": [1, 1], "armdrug": [1, 0], "y": [1.5, 2]}


def test_sas_transport_and_partial_labels(tmp_path):
    frame = pd.DataFrame({"age": [30.0, 99], "site": ["a", ""]})
    pyreadstat.write_xport(frame, str(tmp_path / "d.xpt"))
    assert pysor.read_table(tmp_path / "d.xpt").site.isna().tolist() == [False, True]
    pyreadstat.write_sav(frame, str(tmp_path / "d.sav"), variable_value_labels={"age": {99: "unknown"}})
    with pytest.warns(pysor.DataWarning, match="99 = unknown.*--na.*--codes"):
        assert use(pysor.read_table(tmp_path / "d.sav"), "~ age").age.tolist() == [30, 99]
    assert use(pysor.read_table(tmp_path / "d.sav", codes="age"), "~ age").age.tolist() == [30, 99]
    assert pysor.read_table(tmp_path / "d.sav", na=99).age.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("start", "module", "extra"),
    [
        (b"\xd0\xcf\x11\xe0", "python_calamine", "excel"),
        (b"PAR1\x15", "pyarrow", "parquet"),
        (b"<stata_dta>", "pyreadstat", "stats-files"),
        (b"RDX3\n", "rdata", "rdata"),
    ],
)
def test_a_missing_library_or_a_damaged_file_is_named(tmp_path, monkeypatch, start, module, extra):
    (path := tmp_path / "study").write_bytes(start + CLEAN.encode())
    with pytest.raises(pysor.SORError, match="study could not be read"):
        pysor.read_table(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(pysor.SORError, match=rf'pip install ".\[{extra}\]"'):
        pysor.read_table(path)


PIECES = st.sampled_from([*',;\t \n\n\r"ab1.-é\0', "NA", "007", "1,5", "1e999", "TRUE", "a,b,c\n", "1,2,3\n", "\ufeff"])


@settings(max_examples=600)
@given(st.lists(PIECES, max_size=25).map("".join).map(str.encode) | st.binary(max_size=30))
def test_any_bytes_give_a_frame_or_a_cause(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_bytes(content)
    try:
        with quietly():
            assert len(pysor.read_table(path)) > 0
    except pysor.SORError as error:
        assert "could not be read" not in str(error) or content.startswith((b"PK", b"\x1f\x8b"))


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(st.integers(-999, 999), st.floats(-1e9, 1e9), st.text('xy ,;"\né', max_size=5)),
        min_size=2,
        max_size=6,
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (";", "."), ("\t", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_is_written_is_read_back(tmp_path_factory, rows, marks, encoding):
    frame = pd.DataFrame([(0, 0.5, ""), *rows], columns=["k", "v", "s"]).assign(s=lambda d: "w" + d.s + "w")
    path = tmp_path_factory.getbasetemp() / "written.csv"
    frame.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, index=False)
    pd.testing.assert_frame_equal(pysor.read_table(path), frame, check_exact=True, check_column_type=False)


def test_a_numeric_code_for_missing_is_matched_by_value(read):
    np.testing.assert_equal(read("a,b\n-99.0,x\n1.5,y\n-99,z\n", na=-99).a.tolist(), [np.nan, 1.5, np.nan])


def test_two_spellings_of_a_fraction_are_warned_of(read):
    with pytest.warns(pysor.DataWarning, match=r"'1.10' and '1.1' in column 'id'"):
        use(read("id,y\n1.1,1\n1.10,2\n"), "~ id")
    assert use(read("id,y\n19,1\n19.0,2\n"), "~ id").id.tolist() == [19, 19]


@pytest.mark.parametrize("sep", [",", "\t", ";"])
@pytest.mark.parametrize("last", [3, 9])
def test_stray_quotes_never_swallow_rows_in_silence(read, sep, last):
    notes = {2: '"feels better', last: 'height 52"'}
    rows = [f"{k}{sep}{notes.get(k, 'ok')}{sep}0\n" for k in range(12)]
    with pytest.warns(pysor.DataWarning, match=f"one row of lines 4 to {last + 2}"):
        read(f"id{sep}note{sep}y\n" + "".join(rows))


def test_a_cell_may_be_long_or_have_several_lines(read):
    notes = ["word " * 30_000 + "end", "tired, pale, thin\nseen again, well, happy"]
    assert read(pd.DataFrame({"id": [1, 2], "note": notes}).to_csv(index=False)).note.tolist() == notes
