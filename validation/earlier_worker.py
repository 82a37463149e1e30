"""A script that times fits by the pysor in one checkout. Requests and replies are pickles on its input and output.

It runs outside the `validation` package and uses only released names, so that any checkout can serve.
"""

import gc
import pickle
import sys
import time
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any


def timed_fit(pysor: ModuleType, arguments: dict[str, Any], method: str) -> dict[str, Any]:
    """Return the processor seconds of a fit and its summary, and its results.

    For "naive" and "ipw" the SOR fit is not timed.
    """
    parent = None if method == "sor" else pysor.sor(**arguments)
    gc.collect()
    start = time.process_time()
    fit = pysor.sor(**arguments) if parent is None else getattr(parent, method)()
    # A result may put work off until it is asked for.
    coefs = fit.coefs
    errors = fit.se_coefs
    str(fit.summary())
    seconds = time.process_time() - start
    if not fit.converged:
        return {"error": "The fit did not converge."}
    return {"seconds": seconds, "coefs": coefs.to_numpy(), "se_coefs": errors.to_numpy()}


def main(checkout: Path) -> None:
    """Answer requests until the input ends."""
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    sys.path.insert(0, str(checkout))
    import pysor

    if Path(pysor.__file__).parent != checkout / "pysor":
        sys.exit(f"pysor was imported from {pysor.__file__}, and not from {checkout}.")
    warnings.simplefilter("ignore", pysor.SORWarning)
    gc.freeze()  # so that collecting before each fit is quick
    while True:
        try:
            arguments, method = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            reply = timed_fit(pysor, arguments, method)
        except pysor.SORError as error:
            reply = {"error": str(error)}
        pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
