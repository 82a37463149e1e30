"""Every figure takes axes, terms and labels, and shows once."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot

import pysor
from tests.samples import fit, sample


@pytest.fixture(scope="module")
def result():
    return fit(sample("poisson"), y_formula="y ~ x * age")


@pytest.fixture(autouse=True)
def no_open_figures():
    pyplot.close("all")
    yield
    pyplot.close("all")


def test_a_forest_plot_draws_the_chosen_terms_on_the_given_axes(result):
    figure, (left, right) = pyplot.subplots(1, 2)
    labels = {"x": "Exposed", "age": r"Age, $\beta_2$", "SOR": "Corrected"}
    assert pysor.compare_fits([result.naive(), result]).plot(right, terms=["x:age", "x"], labels=labels) is figure
    assert [text.get_text() for text in right.get_yticklabels()] == ["Exposed \xd7 Age, $\\beta_2$", "Exposed"]
    assert [text.get_text() for text in right.get_legend().get_texts()] == ["naive", "Corrected"]
    drawn = dict(zip(np.rint(right.lines[1].get_ydata()), right.lines[1].get_xdata(), strict=True))
    assert drawn == {0: result.coefs["x:age"], -1: result.coefs["x"]}
    assert not left.lines and not figure.legends and len(pyplot.get_fignums()) == 1


def test_a_sensitivity_plot_needs_axes_for_each_term(result):
    analysis, (_, axes) = result.sensitivity([0.5]), pyplot.subplots(2, 1)
    analysis.plot(axes, terms=["age", "x"], labels={"x": "Exposed"})
    assert [axis.get_title() for axis in axes] == ["age", "Exposed"]
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), analysis.tidy().query("term == 'x'")["estimate"])
    for arguments, message in [
        ({"ax": axes}, "4 panel.*ax has 2"),
        ({"ax": "left"}, "matplotlib axes"),
        ({"terms": "agee"}, "Did you mean 'age'"),
        ({"terms": []}, "nothing to draw"),
        ({"labels": ["a"]}, "must map names"),
    ]:
        with pytest.raises(pysor.SORError, match=message):
            analysis.plot(**arguments)


def test_a_script_can_still_show_and_pickle_the_figure(result):
    figure = pysor.compare_fits([result]).plot()
    assert pyplot.gcf() is figure and len(pickle.loads(pickle.dumps(figure)).axes) == 1


NOTEBOOK = """
import pickle, sys
from IPython.core.interactiveshell import InteractiveShell
shell = InteractiveShell.instance(user_ns={"fits": pickle.load(sys.stdin.buffer)})
shell.enable_gui, shown = lambda gui=None: None, []
shell.enable_matplotlib("inline")
shell.display_formatter.active_types = ["text/plain", "image/png"]
shell.display_pub.publish = lambda data, *_, **__: shown.append("image/png" in data)
shell.displayhook.write_format_data = shell.display_pub.publish
shell.displayhook.write_output_prompt = lambda: None
shell.run_cell("import matplotlib.pyplot as plt")
for cell in ["fits.plot()", "figure = fits.plot()", "figure", "fits.plot(); plt.show()", "fits.plot(plt.gca())"]:
    shown.clear()
    shell.run_cell(cell).raise_error()
    print(sum(shown))
"""


def test_a_notebook_shows_a_figure_once(result, tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    fits = pickle.dumps(pysor.compare_fits([result]))
    done = subprocess.run([sys.executable, "-c", NOTEBOOK], input=fits, capture_output=True, check=True)
    assert done.stdout.split() == [b"1"] * 5
