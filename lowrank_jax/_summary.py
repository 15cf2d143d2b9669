"""Short aligned summaries, as text and as HTML for Jupyter."""

import abc
import html
from collections.abc import Mapping

import equinox as eqx


class Summarised(abc.ABC):
    """It prints as the rows of `_summary`."""

    @abc.abstractmethod
    def _summary(self) -> dict[str, str]:
        """Empty if the leaves are not numbers, as inside `jax.tree.map`."""

    def __repr__(self) -> str:
        rows = self._summary()
        return as_text(type(self).__name__, rows) if rows else eqx.tree_pformat(self)

    def _repr_html_(self) -> str | None:
        rows = self._summary()
        return as_html(type(self).__name__, rows) if rows else None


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
