"""Short aligned summaries, as text and as HTML for Jupyter."""

import html
from collections.abc import Mapping


def as_text(title: str, rows: Mapping[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {k:{width}}  {v}" for k, v in rows.items())])


def as_html(title: str, rows: Mapping[str, str]) -> str:
    left = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {left}>{html.escape(k)}</th><td {left}>{html.escape(v)}</td></tr>"
        for k, v in rows.items()
    )
    head = f'<tr><th colspan="2" {left}>{html.escape(title)}</th></tr>'
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
