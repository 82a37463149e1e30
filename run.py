"""Run the example or the tests in a virtual environment of their own, which this makes as .venv.

python3 run.py example
python3 run.py test [pytest's arguments]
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
}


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
        install("[test]" if arguments[0] == "test" else "")
    except subprocess.CalledProcessError:
        sys.exit("The installation failed; the reason is above.")
    return subprocess.run([PYTHON, "-m", *COMMANDS[arguments[0]], *arguments[1:]], check=False, cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
