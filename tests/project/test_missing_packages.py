"""A study that lacks an optional package says what to install."""

import argparse
import sys

import pytest

from pysor.errors import SORError, require
from validation.__main__ import main
from validation.replication import replicated


def test_the_calibration_study_names_the_extra_that_brings_scikit_learn(monkeypatch, capsys, tmp_path):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    assert main(["calibration", "--replicates", "1", "--jobs", "1", "--out", str(tmp_path)]) == 2
    said = capsys.readouterr().err
    assert "needs sklearn" in said
    assert 'pip install ".[validation]"' in said


def test_a_missing_package_is_not_counted_as_a_failed_fit():
    options = argparse.Namespace(replicates=1, jobs=1)
    with pytest.raises(SORError, match="needs no_such_package"):
        replicated(options, "study", lambda _: require("no_such_package", "validation", "This study"))
