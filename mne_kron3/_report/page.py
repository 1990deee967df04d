"""The parts of a page of HTML. Users' text is escaped here, so that it stays text."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING
from urllib.parse import quote

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By this the command knows its own pages.
OPENING = '<!DOCTYPE html>\n<meta name="generator" content="mne-kron3">'
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #212529; overflow-wrap: anywhere;
  max-width: 84em; margin: 0 auto; padding: 1em clamp(.7em, 3vw, 2em) }
p, li { max-width: 60em; white-space: pre-wrap }
.scrolls { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; overflow-wrap: normal }
th, td { padding: .35em .6em; border-top: 1px solid #dee2e6; vertical-align: top }
th { text-align: left; vertical-align: bottom; border-top: 0 }
td { white-space: pre-wrap }
.number { text-align: right; font-variant-numeric: tabular-nums }
th.number { width: 3em }
td.number { white-space: pre }
td.note { border-top: 0; padding: 0 .6em .5em 1.5em; color: #664d03; font-size: 90% }
td.note div { max-width: min(70em, 85vw); overflow-wrap: anywhere }
.figures { display: flex; flex-wrap: wrap; gap: 1em; align-items: flex-start }
.figures img { flex: 1 1 24em; min-width: 0; width: 100%; max-width: 44em }
.warning { background: #fff3cd; padding: .1em 1em; border-radius: .3em }
.outlier { background: #fff3cd; font-weight: 600 } .failed { color: #b02a37 }
"""
_DPI = 130


def document(title: str, parts: Iterable[str]) -> str:
    """Return a whole page that needs no other file."""
    head = (
        '<html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )
    return "\n".join([OPENING, head, heading(title, 1), *parts, ""])


def heading(text: str, level: int = 2) -> str:
    """Return a heading."""
    return f"<h{level}>{escape(text)}</h{level}>"


def paragraph(text: str) -> str:
    """Return a paragraph."""
    return f"<p>{escape(text)}</p>"


def warning_box(texts: Sequence[str]) -> str:
    """Return a yellow box of paragraphs, or nothing if there are none."""
    return f'<div class="warning">{"".join(map(paragraph, texts))}</div>' * bool(texts)


def link(text: str, path: str) -> str:
    """Return a link to a file, whose path is relative to the page."""
    return f'<a href="{quote(path, errors="surrogateescape")}">{escape(text)}</a>'


def table(
    heads: Sequence[str], rows: Iterable[Sequence[object]], n_texts: int | None = None
) -> str:
    """Return a table. Columns after the first ``n_texts`` hold numbers."""

    def line(tag: str, cells: Sequence[object]) -> str:
        is_number = [n_texts is not None and k >= n_texts for k in range(len(cells))]
        starts = [f'<{tag} class="number">' if x else f"<{tag}>" for x in is_number]
        pairs = zip(starts, cells, strict=True)
        return f"<tr>{''.join(f'{x}{escape(str(y))}</{tag}>' for x, y in pairs)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return (
        f'<div class="scrolls"><table class="table table-sm"><thead>{line("th", heads)}'
        f"</thead><tbody>{body}</tbody></table></div>"
    )


def image(fig: "Figure", description: str) -> str:
    """Return a figure as an embedded image, and close it."""
    import matplotlib.pyplot as plt

    stream = io.BytesIO()
    lay_out(fig).savefig(stream, format="png", dpi=_DPI)
    plt.close(fig)
    content = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{content}">'


def side_by_side(images: Iterable[str]) -> str:
    """Return images in a row, which wraps on a narrow screen."""
    return f'<div class="figures">{"".join(images)}</div>'


def lay_out(fig: "Figure") -> "Figure":
    """Fix a figure's layout now, or else saving would draw it twice."""
    if engine := fig.get_layout_engine():
        engine.execute(fig)
        fig.set_layout_engine(None)
    return fig
