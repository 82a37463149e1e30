"""Run a task in a virtual environment of its own, which this makes as .venv.

python3 run.py example                      fit the example file
python3 run.py test [pytest's arguments]    run the tests
python3 run.py docs                         build the manual as a site, and say where it is
python3 run.py course                       open the course's notebooks in a browser
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PYTHON = str(HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
COMMANDS = {
    "example": [
        *("pysor", "fit", "examples/referrals.csv", "--y-formula", "symptoms ~ girl * time"),
        *("--w1-formula", "referred ~ girl * I(time > 0)", "--w2-formula", "~ I(time > 0)", "--id", "id"),
        *("--family", "poisson", "--pi1-pi0-ratio", "ratio", "--corstr", "exchangeable"),
    ],
    "test": ["pytest", "-n", "2"],
    # Every page is read afresh, since a build that skips a page also skips its warnings.
    "docs": [
        *("sphinx", ".", "build/site", "--conf-dir", "docs", "--doctree-dir", "build/doctrees"),
        *("--fail-on-warning", "--fresh-env", "--quiet"),
    ],
    "course": ["notebook", "--notebook-dir", ".", "--JupyterNotebookApp.default_url=/tree/docs/course"],
}
EXTRAS = {"example": "", "test": "[test]", "docs": "[docs]", "course": "[course]"}


def install(extras: str) -> None:
    stamp = HOME / hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + f"{ROOT}{extras}".encode()).hexdigest()
    if stamp.exists():
        return
    print(f"Installing into {HOME.name} ...", file=sys.stderr)
    if not (HOME / ("Scripts/pip.exe" if os.name == "nt" else "bin/pip")).exists():
        subprocess.run([sys.executable, "-m", "venv", str(HOME)], check=True)
    subprocess.run(
        [PYTHON, "-m", "pip", "install", "-q", "--disable-pip-version-check", "-e", f".{extras}"], check=True, cwd=ROOT
    )
    stamp.touch()


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("pysor needs Python 3.11 or later.")
    if not arguments or arguments[0] not in COMMANDS:
        sys.exit(__doc__)
    try:
        install(EXTRAS[arguments[0]])
    except subprocess.CalledProcessError:
        sys.exit("The installation failed; the reason is above.")
    status = subprocess.run([PYTHON, "-m", *COMMANDS[arguments[0]], *arguments[1:]], check=False, cwd=ROOT).returncode
    if arguments[0] == "docs" and status == 0:
        print(f"The manual is at {(ROOT / 'build/site/index.html').as_uri()}")
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
