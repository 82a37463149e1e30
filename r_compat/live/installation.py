"""Finding R and rpy2, and saying what to do when one is missing. Neither is loaded into this process."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from importlib import import_module, metadata
from pathlib import Path

from pysor import SORError

SETUP = "python -m r_compat setup"
# From this version rpy2's interface installs beside an older R, but fails at import.
_NEW_INTERFACE, _R_FOR_NEW_INTERFACE = (3, 6, 6), (4, 5)
_OLDEST_RPY2 = (3, 5, 17)
_REGISTRY_KEY = r"Software\R-core\R"
_MARK = "r_compat:"  # tells our lines from whatever the user's profile prints


class RSetupError(SORError):
    """R, rpy2 or the SOR package is missing or does not work. The message says how to mend it.

    Examples:
        >>> import r_compat
        >>> issubclass(r_compat.RSetupError, pysor.SORError)
        True
    """


def _release(text: str) -> tuple[int, ...]:
    found = re.search(r"\d+(?:\.\d+)+", text)
    return tuple(map(int, found[0].split("."))) if found else ()


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def _output(*command: str, script: str = "") -> str:
    try:
        done = subprocess.run(command, input=script, capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise RSetupError(f"R could not be run: {error}. {_how_to_get_r()}") from error
    return done.stdout + done.stderr


def _home_in_registry() -> str | None:
    """The newest R that Windows knows of, the user's own before the machine's."""
    registry = import_module("winreg")
    for hive in (registry.HKEY_CURRENT_USER, registry.HKEY_LOCAL_MACHINE):
        with suppress(OSError), registry.OpenKeyEx(hive, _REGISTRY_KEY) as key:
            versions = [registry.EnumKey(key, k) for k in range(registry.QueryInfoKey(key)[0])]
            with registry.OpenKeyEx(key, max(versions, key=_release, default="")) as newest:
                return str(registry.QueryValueEx(newest, "InstallPath")[0])
    return None


def r_home() -> str:
    """R's folder, sought where rpy2 seeks it: R_HOME, then the PATH, then the Windows registry."""
    if home := os.environ.get("R_HOME"):
        return home
    if program := shutil.which("R"):
        for line in _output(program, "RHOME").splitlines():
            if line.strip() and Path(line.strip()).is_dir():
                return line.strip()
    if _platform() == "win32" and (home := _home_in_registry()):
        return home
    raise RSetupError(f"R was not found. {_how_to_get_r()} If it is there already, set R_HOME to its folder.")


def r_program() -> str:
    home = r_home()
    folders = [os.path.join(home, "bin", "x64"), os.path.join(home, "bin")]
    program = shutil.which("R", path=os.pathsep.join(folders))
    if program is None:
        raise RSetupError(f"R was not found in {folders[1]}. Set R_HOME to the folder that R.home() gives in R.")
    return program


def r_version() -> tuple[int, ...]:
    return _release(_output(r_program(), "--version").rpartition("R version")[2])


def r_command() -> list[str]:
    """R with the user's profile but not the saved workspace, reading a script from its input."""
    return [r_program(), "--slave", "--no-save", "--no-restore"]


def r_libraries() -> list[str]:
    """Where the user's own R looks for packages. A profile may set that, as renv's does."""
    printed = _output(*r_command(), script=f'cat(paste0("\\n{_MARK}", .libPaths(), "\\n"), sep = "")\n')
    return [line.removeprefix(_MARK) for line in printed.splitlines() if line.startswith(_MARK)]


def _platform() -> str:
    return sys.platform


def in_conda() -> bool:
    return Path(sys.prefix, "conda-meta").is_dir()


def _linux_packages() -> str:
    if shutil.which("dnf"):
        return "sudo dnf install R-devel libtirpc-devel python3-devel"
    return "sudo apt-get install r-base-dev libtirpc-dev python3-dev (on Debian or Ubuntu)"


def _how_to_get_r() -> str:
    if in_conda():
        how = "Run: conda install -c conda-forge r-base rpy2"
    elif _platform() == "win32":
        how = "Run R's installer from CRAN, and let it save its version in the registry"
    elif _platform() == "darwin":
        how = "Run R's installer from CRAN, or: brew install r"
    else:
        how = f"Run: {_linux_packages()}"
    return f"{how}. Then run: {SETUP}."


def how_to_build_rpy2() -> str:
    """What rpy2 needs on this platform, where it is compiled against R."""
    if in_conda():
        return "conda has it ready built: conda install -c conda-forge rpy2"
    if _platform() == "win32":
        return "On Windows, put R's bin folder and Rtools on the PATH"
    if _platform() == "darwin":
        return "To compile it, run: xcode-select --install"
    return f"To compile it, run: {_linux_packages()}"


def rpy2_requirements(version: tuple[int, ...]) -> list[str]:
    if version >= _R_FOR_NEW_INTERFACE:
        return ["rpy2>=3.6"]
    return ["rpy2>=3.6", f"rpy2-rinterface<{_dotted(_NEW_INTERFACE)}"]


def _installed(name: str) -> tuple[int, ...]:
    try:
        return _release(metadata.version(name))
    except metadata.PackageNotFoundError:
        return ()


def has_pip() -> bool:
    return bool(_installed("pip"))


def install_command(*, afresh: bool = False) -> str:
    """The line that installs a suitable rpy2 here. `afresh` builds it again, and takes no old build from a cache."""
    wanted = " ".join(f'"{item}"' for item in rpy2_requirements(r_version()))
    if in_conda():
        return "conda install -c conda-forge rpy2" + (" --force-reinstall" if afresh else "")
    if has_pip():
        return f"python -m pip install {'--force-reinstall --no-cache-dir ' if afresh else ''}{wanted}"
    return f"uv pip install {'--reinstall --no-cache ' if afresh else ''}{wanted}"


def rpy2_fault() -> str | None:
    """Why the rpy2 of this Python does not suit this R, or None if it does."""
    version, rpy2, interface = r_version(), _installed("rpy2"), _installed("rpy2-rinterface")
    if not rpy2:
        return "rpy2 is not installed."
    if rpy2 < _OLDEST_RPY2:
        return f"rpy2 {_dotted(rpy2)} is too old."
    if version < _R_FOR_NEW_INTERFACE and interface >= _NEW_INTERFACE:
        return (
            f"rpy2 is too new for this R: rpy2-rinterface {_dotted(interface)} needs R "
            f"{_dotted(_R_FOR_NEW_INTERFACE)}, and this is R {_dotted(version)}."
        )
    return None


def check_installation() -> None:
    """Raise if R or a suitable rpy2 is missing."""
    if fault := rpy2_fault():
        raise RSetupError(f"{fault} Run: {SETUP} (or by hand: {install_command()})")
