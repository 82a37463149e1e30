"""An HTML page that needs no other file and no network. Whatever came from the data stays text."""

import base64
import html
import io
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from pysor.errors import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS_PER_INCH = 96  # as CSS counts them
_SHARPNESS = 2  # a picture has this many times the pixels that it takes up, for print and for fine screens
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; margin: 0; }
main { max-width: 56rem; margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; line-height: 1.25; margin: 0; }
h2 { font-size: 1.2rem; margin: 1.8rem 0 0.6rem; border-bottom: 1px solid #ccc; break-after: avoid; }
p, ul { margin: 0.6rem 0; }
ul { padding-left: 1.3rem; }
section div { overflow-x: auto; }
table { border-collapse: collapse; margin: 0.8rem 0; font-variant-numeric: tabular-nums; border-bottom: 1px solid; }
thead { border-top: 1px solid; border-bottom: 1px solid; }
th, td { padding: 0.2rem 0.6rem; text-align: right; overflow-wrap: normal; vertical-align: bottom; }
td { white-space: nowrap; }
tbody th { text-align: left; font-weight: normal; min-width: 7em; }
tbody tr:nth-child(even) { background: #f6f6f6; }
figure { margin: 1.2rem 0; }
figure, table, pre, .verdict { break-inside: avoid; }
img { max-width: 100%; }
figcaption, footer, .absent, .byline { color: #555; font-size: 0.9rem; }
footer { margin-top: 2rem; }
pre { background: #f4f4f4; padding: 0.8rem; white-space: pre-wrap; }
.verdict { border-left: 5px solid #009E73; background: #eef8f4; padding: 0.3rem 0.9rem; margin: 1rem 0; }
.verdict.alert { border-color: #D55E00; background: #fdf3ec; }
.verdict > p:first-child { font-weight: 600; }
@media (max-width: 40rem) {
  body { font-size: 15px; }
  h1 { font-size: 1.2rem; }
  table { font-size: 0.8rem; }
  th, td { padding: 0.2rem 0.3rem; }
  td { white-space: normal; }
}
@media print {
  body { font-size: 10pt; }
  main { max-width: none; margin: 0; padding: 0; }
  section div { overflow: visible; }
  table { font-size: 8.5pt; }
  th, td { padding: 0.15rem 0.3rem; }
  td { white-space: normal; }
  figure img { max-height: 13cm; object-fit: contain; object-position: left; }
}
"""


class Page(str):
    """The text of a page. A notebook shows it in a frame, so that its style does not reach the notebook."""

    def __repr__(self) -> str:
        return f"<an HTML page of {len(self):,} characters>"

    def _repr_html_(self) -> str:
        return f'<iframe srcdoc="{html.escape(self)}" sandbox width="100%" height="700" style="border: 0"></iframe>'


def page(title: str, opening: str, sections: Mapping[str, str], footer: str) -> Page:
    """`opening` and the sections are HTML. The page is ASCII, so that no choice of encoding can spoil it."""
    body = "\n".join(f"<section>\n<h2>{heading}</h2>\n{part}\n</section>" for heading, part in sections.items())
    text = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{html.escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<main>
<h1>{html.escape(title)}</h1>
{opening}
{body}
<footer>{html.escape(footer)}</footer>
</main>
</body>
</html>
"""
    return Page(text.encode("ascii", "xmlcharrefreplace").decode())


def paragraph(text: str, kind: str | None = None) -> str:
    """`kind` is "byline" or "absent"."""
    opening = "<p>" if kind is None else f'<p class="{kind}">'
    return f"{opening}{html.escape(text)}</p>"


def verdict(headline: str, details: str, is_alert: bool) -> str:
    """The box at the top of the page. `details` is HTML."""
    return f'<div class="verdict{" alert" if is_alert else ""}">{paragraph(headline)}{details}</div>'


def code(text: str) -> str:
    return f"<pre>{html.escape(text)}</pre>"


def picture(draw: Callable[[], "Figure"], caption: str) -> str:
    """The figure that `draw` makes, as a PNG within the page. It is shown nowhere else."""
    pyplot, png = require("matplotlib.pyplot", "plot", "Plotting"), io.BytesIO()
    with pyplot.ioff():
        figure = draw()
    try:
        figure.savefig(png, format="png", dpi=_SHARPNESS * _PIXELS_PER_INCH)
    finally:
        pyplot.close(figure)
    source, caption = base64.b64encode(png.getvalue()).decode(), html.escape(caption)
    width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
    image = f'<img src="data:image/png;base64,{source}" width="{width}" alt="{caption}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
