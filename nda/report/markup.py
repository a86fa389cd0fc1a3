"""The report's cards and tables, with all text escaped."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any


def card(title: str, note: str, body: str, *, wide: bool = False) -> str:
    """A card with a heading and a line of explanation. `body` is markup."""
    style = ' class="wide"' * wide
    return f"<section{style}><h2>{escape(title)}</h2><p>{escape(note)}</p>{body}</section>"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], words: int, empty: str = "") -> str:
    """A table whose first `words` columns are text, and the rest numbers; or a sentence if `empty`."""

    def line(tag: str, cells: Sequence[Any]) -> str:
        styles = [""] * words + [' class="number"'] * len(cells)
        own = "".join(f"<{tag}{s}>{escape(str(c))}</{tag}>" for s, c in zip(styles, cells))
        return f"<tr>{own}</tr>"

    if not (body := "".join(line("td", row) for row in rows)):
        return f"<p>{escape(empty)}</p>"
    return f'<div class="scroll"><table>{line("th", header)}{body}</table></div>'
