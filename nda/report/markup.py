"""The report's cards and tables, with all text escaped."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any


def page(title: str, figures: Mapping[str, str], lead: str, cards: Sequence[str]) -> str:
    """A whole page, which needs no script and no network. `lead` and the cards are markup."""
    headline = "".join(
        f"<div><b>{escape(v)}</b><span>{escape(k)}</span></div>" for k, v in figures.items()
    )
    title, style = escape(title), Path(__file__).with_name("report.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
        f"<title>{title}</title><style>{style}</style></head>\n<body><main><h1>{title}</h1>"
        f'<div class="figures">{headline}</div>{lead}\n'
        f'<div class="cards">{chr(10).join(cards)}</div></main></body></html>\n'
    )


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
