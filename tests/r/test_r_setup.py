"""Finding R, setting it up, and keeping its worker clean. Nothing here installs anything or reaches a registry."""

import os
import signal
import subprocess
import sys
from contextlib import closing, nullcontext
from types import SimpleNamespace

import pytest

import r_compat
from r_compat.__main__ import main
from r_compat.live import installation, setting_up
from r_compat.live.session import Reply, Session

SUITABLE = {"rpy2": (3, 6, 6), "rpy2-rinterface": (3, 6, 5)}


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Pretend to be a machine with these Python packages and programs, and with no R."""

    def pretend(platform="linux", packages=None, programs=(), conda=False, r=None):
        monkeypatch.setattr(installation, "_platform", lambda: platform)
        monkeypatch.setattr(installation, "in_conda", lambda: conda)
        monkeypatch.setattr(installation, "_installed", lambda name: (packages or {}).get(name, ()))
        monkeypatch.setattr("shutil.which", lambda name, path=None: name if name in programs else None)
        monkeypatch.setitem(sys.modules, "winreg", registry({}))
        monkeypatch.delenv("R_HOME", raising=False)
        if r:
            monkeypatch.setattr(installation, "r_version", lambda: r)
            monkeypatch.setenv("R_HOME", str(tmp_path))

    return pretend


def registry(hives):
    """A stand-in for winreg, over nested dicts."""

    def open_key(key, name):
        if name not in key:
            raise FileNotFoundError(name)
        return nullcontext(key[name])

    return SimpleNamespace(
        HKEY_CURRENT_USER=hives.get("user", {}),
        HKEY_LOCAL_MACHINE=hives.get("machine", {}),
        OpenKeyEx=open_key,
        QueryInfoKey=lambda key: (len(key), 0, 0),
        EnumKey=lambda key, k: list(key)[k],
        QueryValueEx=lambda key, name: (key[name], 1),
    )


def test_the_registry_gives_the_users_newest_r(machine, monkeypatch):
    def hive(*versions):
        return {r"Software\R-core\R": {version: {"InstallPath": f"R-{version}"} for version in versions}}

    machine("win32")
    monkeypatch.setitem(sys.modules, "winreg", registry({"machine": hive("4.9.1", "4.10.0", "3.6.3")}))
    assert installation.r_home() == "R-4.10.0"
    monkeypatch.setitem(sys.modules, "winreg", registry({"user": hive("4.1.0"), "machine": hive("4.4.0")}))
    assert installation.r_home() == "R-4.1.0"
    monkeypatch.setenv("R_HOME", "chosen")
    assert installation.r_home() == "chosen"


@pytest.mark.parametrize(
    ("where", "advice"),
    [
        ({}, "apt-get install"),
        ({"programs": ["dnf"]}, "dnf install"),
        ({"platform": "darwin"}, "brew install r"),
        ({"platform": "win32"}, "registry"),
        ({"conda": True}, "conda install"),
    ],
)
def test_missing_r_names_the_cure_for_the_platform(machine, where, advice):
    machine(**where)
    with pytest.raises(r_compat.RSetupError, match=f"R was not found.*{advice}") as caught:
        installation.check_installation()
    assert ("apt-get" in str(caught.value)) == (not where)


@pytest.mark.parametrize(
    ("version", "packages", "message"),
    [
        ((4, 2, 2), {"pip": (25,)}, 'not installed.*python -m pip install "rpy2>=3.6" "rpy2-rinterface<3.6.6"'),
        ((4, 5, 0), {}, r'not installed.*uv pip install "rpy2>=3.6"\)'),
        ((4, 2, 2), SUITABLE | {"rpy2-rinterface": (3, 6, 6)}, "too new for this R.*r_compat setup"),
        ((4, 2, 2), {"rpy2": (3, 4, 5)}, "too old"),
    ],
)
def test_an_unsuitable_rpy2_names_its_cure(machine, version, packages, message):
    machine(packages=packages, r=version)
    with pytest.raises(r_compat.RSetupError, match=message):
        installation.check_installation()


@pytest.mark.parametrize(
    ("where", "installers", "message"),
    [
        ({"packages": {"pip": (25,)}, "platform": "darwin"}, [sys.executable], "xcode-select"),
        ({"programs": ["uv"]}, ["uv"], "r-base-dev"),
        ({}, [], "no pip.*uv pip install"),
        ({"programs": ["uv"], "conda": True}, [], "no pip.*conda install"),
    ],
)
def test_setup_uses_the_installer_that_is_there(machine, monkeypatch, where, installers, message):
    machine(**where, r=(4, 2, 2))
    commands = []
    monkeypatch.setattr(subprocess, "run", lambda words, **_: commands.append(words) or SimpleNamespace(returncode=1))
    with pytest.raises(r_compat.RSetupError, match=message):
        setting_up.set_up(with_package=False)
    assert [words[0] for words in commands] == installers


def test_setup_says_ready_only_after_r_has_run(r, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(setting_up, "_install_rpy2", pytest.fail)
    assert main(["setup", "--rpy2-only"]) == 0 and "ready" in capsys.readouterr().out
    (tmp_path / "rpy2.py").write_text("raise ImportError('built for another R')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert main(["setup", "--rpy2-only"]) != 0
    printed = capsys.readouterr()
    assert "ready" not in printed.out and "built for another R" in printed.err and "reinstall" in printed.err


def test_sor_goes_to_the_first_folder_of_r_libs_user_that_can_be_made(r, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    folders = [tmp_path / "file" / "impossible", tmp_path / "mine", tmp_path / "spare"]
    (tmp_path / "profile").write_text(
        f"""options(repos = c(CRAN = "{tmp_path.as_uri()}"))
        file.access <- function(folder, mode) if (basename(folder) %in% c("mine", "spare")) 0 else -1
        install.packages <- function(name, lib) file.create(file.path(lib, paste0(name, ".asked")))
        """
    )
    monkeypatch.setenv("R_PROFILE_USER", str(tmp_path / "profile"))
    monkeypatch.setenv("R_LIBS_USER", os.pathsep.join(map(str, folders)))
    monkeypatch.setattr(Session, "run", lambda self, code: Reply([2], None, (), 0))
    monkeypatch.setattr(Session, "has_package", lambda self, name: False)
    with pytest.raises(r_compat.RSetupError, match="could not get SOR"):
        setting_up.set_up(with_package=True)
    assert list(tmp_path.glob("*/SOR.asked")) == [tmp_path / "mine" / "SOR.asked"]


def test_the_r_package_asks_only_for_reticulate_and_says_if_it_did_not_come(r, monkeypatch, tmp_path, capfd):
    (tmp_path / "profile").write_text(
        f"""options(repos = c(CRAN = "{tmp_path.as_uri()}"))
        requireNamespace <- function(...) FALSE
        install.packages <- function(name, lib) file.create(file.path(lib, paste0(name, ".asked")))
        """
    )
    monkeypatch.setenv("R_PROFILE_USER", str(tmp_path / "profile"))
    monkeypatch.setenv("R_LIBS", str(tmp_path / "new"))
    assert main(["setup", "--r-package"]) != 0
    assert list(tmp_path.glob("*/*.asked")) == [tmp_path / "new" / "reticulate.asked"]
    printed = capfd.readouterr()
    assert "could not get reticulate" in printed.err and "ready" not in printed.out


def test_the_worker_takes_only_the_libraries_from_the_users_files(r, monkeypatch, tmp_path):
    (broken := tmp_path / "library" / "broken").mkdir(parents=True)
    (broken / "DESCRIPTION").write_text("Package: broken\nVersion: 1.0\n")
    r.run(f'local({{pi <- 0.2; save(pi, file = "{tmp_path.as_posix()}/.RData")}})')
    profile = 'options(contrasts = c("contr.sum", "contr.poly")); T <- 0; cat("hello"); .libPaths("library")\n'
    (tmp_path / ".Rprofile").write_text(profile)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("R_PROFILE_USER", raising=False)
    with closing(Session()) as session:
        found = session.run("list(pi > 3, T, getOption('contrasts')[[1]], basename(.libPaths()[1]))").value
        assert found == [[True], [True], ["contr.treatment"], ["library"]]
        assert not session.has_package("noSuchPackage")
        with pytest.raises(r_compat.RSetupError, match="load the package broken, which is installed"):
            session.has_package("broken")


def test_a_crash_is_not_a_missing_package(monkeypatch):
    monkeypatch.setattr(Session, "run", lambda self, code: Reply(None, "R aborted.", (), 0))
    with pytest.raises(r_compat.RSetupError, match="R failed to look for the package SOR: R aborted"):
        Session().versions()


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs process groups")
def test_the_worker_survives_an_interrupt_of_its_notebook(r):
    # The notebook is a process of our own, alone in its group, which is what Jupyter interrupts.
    notebook = f"""
import os, time
from r_compat.bridge import shared_session
before = shared_session().run("Sys.getpid()").value
try:
    os.killpg(os.getpid(), {int(signal.SIGINT)})
    time.sleep(30)
except KeyboardInterrupt:
    print(shared_session().run("Sys.sleep(0.05); Sys.getpid()").value == before)
"""
    start = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    done = subprocess.run(
        [sys.executable, "-c", start + notebook], start_new_session=True, capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "True"
