"""One HTML page that needs no network, no script and no other file."""

import base64
from html import escape
from typing import TYPE_CHECKING, Any

from fenrir_torch.fitting.display import html_table, printable

if TYPE_CHECKING:
    from pandas import DataFrame

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 56rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; margin-bottom: .5rem; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd; }
p { margin: .5rem 0; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; text-align: right; white-space: nowrap; }
th:first-child, td:first-child { text-align: left; }
th { border-bottom: 1px solid #888; }
tbody tr:nth-child(even) { background: #f4f5f7; }
img { max-width: 100%; height: auto; }
pre { background: #f4f5f7; padding: .8rem; white-space: pre-wrap; font-size: .85rem; }
summary { cursor: pointer; }
.warning { background: #fdf0e3; border-left: 4px solid #c75c00; padding: .5rem .8rem; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Report:
    """Every method but `markup` takes its arguments as text."""

    def __init__(self, title: str) -> None:
        self.title, self._parts = escape(printable(title)), list[str]()

    def markup(self, html: str) -> None:
        self._parts.append(f'<div class="wide">{html}</div>')

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{escape(text)}</p>')

    def listing(self, text: str, folded: str | None = None) -> None:
        block = f"<pre>{escape(text)}</pre>"
        self._parts.append(
            f"<details><summary>{escape(folded)}</summary>{block}</details>" if folded else block
        )

    def table(self, table: "DataFrame") -> None:
        rows = ([_cell(value) for value in row] for row in table.itertuples(index=False))
        self.markup(html_table([str(name) for name in table.columns], rows))

    def image(self, png: bytes, description: str) -> None:
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        width = round(0.75 * int.from_bytes(png[16:20]))
        self._parts.append(f'<img alt="{escape(description)}" width="{width}" src="{source}">')

    def __str__(self) -> str:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            f"<title>{self.title}</title><style>{_STYLE}</style>"
        )
        body = "\n".join([f"<h1>{self.title}</h1>", *self._parts])
        return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>\n{body}\n</body></html>\n'


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "-" if value != value else f"{value:.5g}"
    return str(value)
