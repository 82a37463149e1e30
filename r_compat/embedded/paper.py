"""The parts of a paper for the R package, as text and as files, in the script's own words."""

import html
import re
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

import pysor
from pysor._for_r import Caption, Exported, JournalTable, Style, means_on_grid, text_of, write_file, write_tables
from r_compat.embedded.values import ByUserNames, as_list, with_user_names
from r_compat.embedded.words import Words

_DOTS_PER_INCH = 200
_TAG_AND_TEXT = re.compile(r"(<(?!style>)[^<>]*>)([^<]+)")
_OPENS_PROSE = re.compile(r"<(?:p|li|br)\b")


def paper_table(
    words: Words,
    fit: pysor.SORResult,
    name: str,
    file: str | None,
    labels: dict[str, str] | None,
    column_labels: dict[str, str] | None,
    caption: str | None,
    digits: int | None,
    **arguments: Any,
) -> dict[str, Any]:
    """`name` is "summary" or "describe". The ending of `file` chooses Word, LaTeX or HTML."""
    if file is not None and not str(file).lower().endswith((".docx", ".tex", ".html")):
        raise pysor.SORError(f"file must be a name that ends in .docx, .tex or .html, not {file!r}.")
    table = getattr(fit, name)(**arguments)
    style = Style.of(labels, caption, digits)
    in_python = {words.relabel(name): name for name in fit.coefnames}
    labels = {in_python.get(name, name): label for name, label in style.labels.items()}
    style = replace(style, labels=(column_labels or {}) | style.labels | labels)
    blocks = [_in_script_words(block, words) for block in table._exported(style)]
    if file is not None:
        write_tables(blocks, file)
    text = text_of(blocks) if style.is_for_journal else str(words.printed(table))
    return {"text": text, "table": fit.tidy(**arguments) if name == "summary" else table.tidy()}


def _in_script_words(block: Exported, words: Words) -> Exported:
    if isinstance(block, Caption):
        return block
    return words.prose(block) if isinstance(block, str) else JournalTable.of(block).reworded(words.relabel)


def flow(words: Words, fit: Any) -> dict[str, Any]:
    account = fit.flow()
    return {"text": str(words.printed(account)), "table": account.tidy(), "by_wave": account.by_wave, "python": account}


def _means(
    fit: pysor.SORResult, at: dict[str, Any], covariates: Any, designs: dict[str, Any] | None = None, **options: Any
) -> pysor.MarginalMeans:
    """Each of `designs` is the offset and then the columns of the fitted rows, at one combination of `at`.

    R has those rows in the order of the data, and the fit has them in order of subject.
    """
    fitted = fit._fitted
    fitted.require_convergence("its marginal means")
    matrices = [fitted.data.x]
    if designs is not None:
        places = np.searchsorted(np.sort(fitted.data.rows), fitted.data.rows)
        stacks = [np.reshape(design, (len(fit.coefs) + 1, len(places)))[:, places] for design in designs.values()]
        matrices = [replace(fitted.data.x, offset=stack[0], columns=stack[1:]) for stack in stacks]
    grid = {name: [_plain(value) for value in as_list(values)] for name, values in at.items()}
    groups = as_list(options.pop("by"))
    means = means_on_grid(fitted, grid, matrices, groups, **options)
    return replace(means, _averaged_over=tuple(sorted(set(as_list(covariates)) - {*grid, *groups})))


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def marginal_means(words: Words, fit: pysor.SORResult, **arguments: Any) -> dict[str, Any]:
    """The means, with their differences and ratios by each covariate that varies, and by each pair of those."""
    means = _means(fit, **arguments)
    table = means.tidy()
    names = [*arguments["at"], *as_list(arguments["by"])]
    varying = [name for name in names if table[name].nunique() > 1]
    compared = [*combinations(varying, 1), *combinations(varying, 2)]

    def comparisons(method: Any) -> ByUserNames:
        return ByUserNames({":".join(each): with_user_names(method(*each), names) for each in compared})

    has_ratios = means._logarithm is not None or (table["estimate"] > 0).all()
    # Ratios that nobody asked for are left out, not warned of.
    is_in_doubt = means._ratios_are_in_doubt(words.relabel(fit._record.choices["response"]))
    return {
        "text": str(words.printed(means)),
        "table": with_user_names(table, names),
        "differences": comparisons(means.differences),
        "ratios": comparisons(means.ratios) if has_ratios and not is_in_doubt else None,
        "python": means,
    }


def figure(words: Words, drawable: Any, **arguments: Any) -> dict[str, Any]:
    """The figure of the object's `plot`, as rows of red, green and blue bytes."""
    drawn = drawable.plot(**arguments)
    from matplotlib import pyplot  # plot() has said so if it is not installed
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    pyplot.close(drawn)
    drawn.set_dpi(_DOTS_PER_INCH)
    canvas = FigureCanvasAgg(drawn)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[:, :, :3]
    return {"pixels": bytearray(pixels.tobytes()), "height": pixels.shape[0], "width": pixels.shape[1]}


def report(words: Words, fit: pysor.SORResult, path: str, means: Any = None, **options: Any) -> None:
    in_python = pd.Series(fit.coefnames, [words.relabel(name) for name in fit.coefnames])
    if options["terms"] is not None:
        options["terms"] = [in_python.get(term, term) for term in as_list(options["terms"])]
    if options["describe"] is not None:
        options["describe"] = as_list(options["describe"])
    if "multiples" in options.get("sensitivity", {}):
        options["sensitivity"]["multiples"] = as_list(options["sensitivity"]["multiples"])
    # The figures are pictures, so they must be drawn with the script's names.
    labels = {name: label for label, name in in_python.items() if name != label}
    labels |= {in_python.get(name, name): label for name, label in (options.pop("labels") or {}).items()}
    page = fit.report(labels=labels, means=None if means is None else _means(fit, **means), **options)
    write_file(path, (".html", ".htm"), lambda file: file.write_text(_page_in_r(page, words), encoding="ascii"))


def _page_in_r(page: str, words: Words) -> str:
    """The page with R's spelling in its sentences and its call, and with the script's names everywhere."""

    def reworded(found: re.Match[str]) -> str:
        tag, text = found[1], html.unescape(found[2])
        reword = words.call if tag == "<pre>" else words.prose if _OPENS_PROSE.match(tag) else words.relabel
        return tag + _in_html(reword(text))

    return _TAG_AND_TEXT.sub(reworded, page)


def _in_html(text: str) -> str:
    return html.escape(text).encode("ascii", "xmlcharrefreplace").decode()
