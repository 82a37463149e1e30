"""What the site needs beyond plain Markdown. It is kept here so that the pages still read well on a git host."""

import io
import os
import re
import shutil
from contextlib import redirect_stdout, suppress
from pathlib import Path
from unittest.mock import patch

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from pysor import cli

CONTENTS = "docs/index"
_LINK_IN_FIRST_CELL = re.compile(r"^\| \[([^]]+)\]\(([^)#]+)\)", re.MULTILINE)


def _toctree(entries: list[str], caption: str = "") -> str:
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["", "```{toctree}", *options, "", *entries, "```", ""])


def _sidebar(app: Sphinx) -> str:
    """A section for each table of docs/index.md, and one for any page of docs/ that those tables lack."""
    contents = (app.srcdir / f"{CONTENTS}.md").read_text(encoding="utf-8")
    text, listed = _toctree([f"Contents <{CONTENTS}>"]), {CONTENTS}
    for section in contents.split("\n## ")[1:]:
        entries = []
        for title, link in _LINK_IN_FIRST_CELL.findall(section):
            page = Path(os.path.normpath(Path("docs", link))).with_suffix("").as_posix()
            entries.append(f"{title} <{page}>")
            listed.add(page)
        text += _toctree(entries, caption=section.partition("\n")[0])
    others = sorted(page for page in app.env.found_docs - listed if Path(page).parent == Path("docs"))
    return text + (_toctree(others, caption="More") if others else "")


def _subpages(app: Sphinx, page: str, text: str) -> list[str]:
    """The pages in the folder of the same name, such as docs/evidence/, in the order of the links to them."""
    inside = sorted(name for name in app.env.found_docs if name.startswith(f"{page}/"))

    def first_link(name: str) -> int:
        position = text.find(f"]({Path(name).relative_to(Path(page).parent).as_posix()}.")
        return position if position >= 0 else len(text)

    return [f"/{name}" for name in sorted(inside, key=first_link)]


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        source[0] += _sidebar(app)
    elif subpages := _subpages(app, page, source[0]):
        source[0] += _toctree(subpages)


def highlight_r_cells(app: Sphinx, document: nodes.document) -> None:
    for block in document.findall(nodes.literal_block):
        if block.astext().startswith("%%R"):
            block["language"] = "r"
            block.parent["classes"].append("r-cell")


def hide_private_constructors(
    app: Sphinx, kind: str, name: str, item: object, *unused: object
) -> tuple[str, None] | None:
    """A class with no "Args:" is a result, which users get from a function and never make themselves."""
    return ("", None) if kind == "class" and "Args:" not in (item.__doc__ or "") else None


def add_index_page(app: Sphinx, error: Exception | None) -> None:
    """A web server looks for index.html."""
    if error is None:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


class CommandHelp(SphinxDirective):
    """The text of `pysor fit --help`."""

    def run(self) -> list[nodes.Node]:
        with patch.dict(os.environ, COLUMNS="96"), redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
            cli.main(["fit", "--help"])
        return [nodes.literal_block(printed.getvalue(), printed.getvalue(), language="text")]


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("doctree-read", highlight_r_cells)
    app.connect("autodoc-process-signature", hide_private_constructors)
    app.connect("build-finished", add_index_page)
    app.add_directive("command-help", CommandHelp)
