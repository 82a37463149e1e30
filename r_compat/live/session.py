"""Running R code in a worker process, with a time limit."""

import atexit
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pysor._for_r import Factor, Logical, Matrix, Value
from r_compat.live import installation
from r_compat.live.installation import SETUP, RSetupError

_STARTUP_SECONDS = 120.0


@dataclass(frozen=True)
class Reply:
    value: Any
    error: str | None
    warnings: tuple[str, ...]
    seconds: float


def _encode(item: Any) -> Any:
    if isinstance(item, Mapping):
        return {name: _encode(column) for name, column in item.items()}
    if isinstance(item, Factor):
        kind = "text" if item.text else "ordered" if item.ordered else "factor"
        return kind, np.where(item.codes < 0, np.nan, item.codes + 1.0), list(item.levels)
    if isinstance(item, Matrix):
        return "matrix", item.values, list(item.names)
    return ("logical", item.values, []) if isinstance(item, Logical) else ("number", item.astype(float), [])


def _environment() -> dict[str, str]:
    """The worker's variables: the R that was found, and text in UTF-8."""
    environment = dict(os.environ, R_HOME=installation.r_home())
    if sys.platform == "win32":  # R's own packages find its libraries by the PATH
        environment["PATH"] = os.pathsep.join([os.path.dirname(installation.r_program()), os.environ.get("PATH", "")])
    locale = next(filter(None, map(environment.get, ("LC_ALL", "LC_CTYPE", "LANG"))), "")
    if sys.platform == "linux" and "utf" not in locale.lower():
        environment["LC_ALL"] = "C.UTF-8"
    return environment


class Session:
    """One worker, started when first needed and again after it has had to be stopped."""

    def __init__(self) -> None:
        self._process: Any = None
        self._lock = threading.RLock()
        self.rpy2_version = ""

    def _start(self) -> None:
        installation.check_installation()
        command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py")), *installation.r_libraries()]
        environment = _environment()
        # A killed R cannot clear its own temporary files.
        self._folder = environment["TMPDIR"] = tempfile.mkdtemp(prefix="r_compat-")
        with tempfile.TemporaryFile() as log:
            # A notebook interrupts its whole process group, so the worker has one of its own.
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=environment,
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            version, _ = self._exchange(None, _STARTUP_SECONDS)
            if version is None:
                log.seek(0)
                last = log.read().decode(errors="replace").strip().rpartition("\n")[2] or "it gave no reason"
                raise RSetupError(
                    f"rpy2 could not start R ({last}). If R was upgraded or moved, rpy2 must be built again: "
                    f"{installation.install_command(afresh=True)}"
                )
        self.rpy2_version = version

    def _exchange(self, request: Any, timeout: float) -> tuple[Any, bool]:
        """The reply, or None if the worker died; and whether the time ran out."""
        process, late = self._process, threading.Event()

        def stop() -> None:
            late.set()
            process.kill()

        timer, reply = threading.Timer(timeout, stop), None
        timer.start()
        try:
            with suppress(EOFError, OSError, pickle.UnpicklingError):
                if request is not None:
                    pickle.dump(request, process.stdin)
                    process.stdin.flush()
                reply = pickle.load(process.stdout)
        finally:
            timer.cancel()
            if reply is None or late.is_set():
                self.close()
        return reply, late.is_set()

    def run(
        self, code: str, objects: Mapping[str, Value | Mapping[str, Value]] | None = None, timeout: float = 300
    ) -> Reply:
        """Evaluate `code` where it sees `objects`, a mapping among them being a data frame."""
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self.close()
                self._start()
            reply, late = self._exchange((code, _encode(objects or {})), timeout)
        if reply is None:
            error = f"R was stopped at the time limit of {timeout:g} seconds." if late else "R aborted."
            return Reply(None, error, (), timeout if late else np.nan)
        return Reply(
            reply["value"], reply["error"] and reply["error"][0], tuple(reply["warnings"]), reply["seconds"][0]
        )

    def _ask(self, code: str, purpose: str) -> Any:
        reply = self.run(code)
        if reply.error is not None:
            raise RSetupError(f"R failed to {purpose}: {reply.error}")
        return reply.value

    def has_package(self, name: str) -> bool:
        """Whether a package is installed. One that is there but does not load raises an error, as does a crash."""
        if self._ask(f'nzchar(system.file(package = "{name}"))', f"look for the package {name}") != [True]:
            return False
        self._ask(f'loadNamespace("{name}"); NULL', f"load the package {name}, which is installed")
        return True

    def versions(self) -> dict[str, str]:
        """Those of R, SOR and rpy2. It raises if one is missing."""
        if not self.has_package("SOR"):
            raise RSetupError(f'The R package SOR is not installed. Run: {SETUP} (or in R: install.packages("SOR"))')
        return self.versions_with(["SOR"])

    def versions_with(self, packages: Sequence[str]) -> dict[str, str]:
        """Those of R, of some installed packages, and of rpy2."""
        questions = {"R": "getRversion()"} | {name: f'packageVersion("{name}")' for name in packages}
        answers = {name: self._ask(f"format({code})", "give its version")[0] for name, code in questions.items()}
        return answers | {"rpy2": self.rpy2_version}

    def close(self) -> None:
        if self._process is not None:
            process, self._process = self._process, None
            process.kill()
            process.wait()
            shutil.rmtree(self._folder, ignore_errors=True)
            for stream in (process.stdin, process.stdout):
                with suppress(OSError):
                    stream.close()


@cache
def shared_session() -> Session:
    session = Session()
    atexit.register(session.close)
    return session
