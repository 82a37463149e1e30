"""The process in which R runs. R can loop for ever or abort, and must not take the user's Python with it.

It is run as a script, and imports nothing of the project. Its arguments are R's library folders.
Requests and replies are pickles on its standard streams.
"""

import os
import pickle
import queue
import sys
import threading
from importlib import import_module, metadata
from typing import Any

# A saved workspace or a profile could change what names mean, or set other contrasts.
_OPTIONS = ("r_compat", "--quiet", "--no-save", "--no-restore", "--no-init-file", "--no-site-file")
# Warnings reach only the console unless they are caught on R's side.
_RUN = """
function(code, place) {
  warnings <- character(); error <- NULL; start <- proc.time()[["elapsed"]]
  value <- tryCatch(
    withCallingHandlers(eval(parse(text = code, encoding = "UTF-8"), place), warning = function(w) {
      warnings <<- union(warnings, conditionMessage(w)); invokeRestart("muffleWarning")
    }),
    error = function(e) { error <<- conditionMessage(e); NULL })
  list(value = value, error = error, warnings = warnings, seconds = proc.time()[["elapsed"]] - start)
}
"""
_VECTOR = """
function(kind, values, levels, shape) switch(kind,
  number = replace(values, is.na(values), NA_real_),
  logical = as.logical(values),
  text = levels[values],
  matrix = matrix(replace(values, is.na(values), NA_real_), shape, byrow = TRUE, dimnames = list(NULL, levels)),
  structure(as.integer(values), levels = levels, class = c(if (kind == "ordered") "ordered", "factor")))
"""


def _to_r(r: Any, item: Any) -> Any:
    """A dict is a data frame. A tuple is (kind, numbers, levels), with NaN for NA: rpy2's own rules lose NAs."""
    if isinstance(item, dict):
        columns = r.ListSexpVector([_to_r(r, column) for column in item.values()])
        build = (
            "function(x, names) structure(x, names = names, class = 'data.frame', row.names = seq_len(NROW(x[[1]])))"
        )
        return r.evalr(build)(columns, r.StrSexpVector(list(item)))
    kind, values, levels = item
    return r.evalr(_VECTOR)(kind, r.FloatSexpVector(values.ravel().tolist()), r.StrSexpVector(levels), len(values))


def _to_python(r: Any, value: Any) -> Any:
    """Lists become dicts or lists, and vectors lists with None for NA."""
    if value.typeof == r.RTYPES.VECSXP:
        items, names = [_to_python(r, item) for item in value], _to_python(r, r.baseenv["names"](value))
        return items if names is None else dict(zip(names, items, strict=True))
    if value.typeof not in (r.RTYPES.REALSXP, r.RTYPES.INTSXP, r.RTYPES.LGLSXP, r.RTYPES.STRSXP):
        return None
    return [None if absent else item for item, absent in zip(value, r.baseenv["is.na"](value), strict=True)]


def _listen(requests: "queue.Queue[Any]", stream: Any) -> None:
    try:
        while True:
            requests.put(pickle.load(stream))
    finally:
        # The parent has gone, and R may be in an endless loop.
        os._exit(0)


def main() -> None:
    incoming, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what R prints must not mix with the replies
    r: Any = import_module("rpy2.rinterface")
    import_module("rpy2.rinterface_lib.embedded").set_initoptions(_OPTIONS)
    r.initr()
    r.baseenv[".libPaths"](r.StrSexpVector(sys.argv[1:]))
    # pysor sorts levels as an ordinary locale does, and R in the C locale would not.
    r.evalr('if (capabilities("ICU")) icuSetCollate(locale = "en_US")')
    requests: queue.Queue[Any] = queue.Queue()
    threading.Thread(target=_listen, args=(requests, incoming), daemon=True).start()
    reply: Any = metadata.version("rpy2")
    while True:
        pickle.dump(reply, replies)
        replies.flush()
        code, objects = requests.get()
        place = r.baseenv["new.env"](parent=r.globalenv)
        for name, item in objects.items():
            place[name] = _to_r(r, item)
        reply = _to_python(r, r.evalr(_RUN)(code, place))


if __name__ == "__main__":
    main()
