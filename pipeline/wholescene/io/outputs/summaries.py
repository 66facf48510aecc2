"""How results print: a few lines, in a terminal and in a notebook."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_MAX_ROWS = 12
_MAX_MESSAGES = 4
_LONGEST_MESSAGE = 240


@dataclass(frozen=True)
class Printout:
    """A result's summary, as text or HTML. `messages` has the `doubts` and `notes`."""

    title: str
    subtitle: str
    rows: Sequence[Sequence[str]]
    messages: Mapping[str, Any]
    hints: Sequence[str]

    def text(self) -> str:
        rows = self._shown_rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.title, self.subtitle, *table, *self._shown_messages(), *self._shown_hints()])

    def html(self) -> str:
        rows = "".join(f"<tr><td>{'<td>'.join(map(html.escape, row))}" for row in self._shown_rows())
        messages = "".join(f"<li>{html.escape(each, quote=False)}" for each in self._shown_messages())
        return (
            f"<div><b>{html.escape(self.title)}</b><br>{html.escape(self.subtitle)}"
            f'<table style="margin-left:0">{rows}</table><ul>{messages}</ul>'
            f"<small>{'<br>'.join(map(html.escape, self._shown_hints()))}</small></div>"
        )

    def _shown_rows(self) -> list[list[str]]:
        rows = [[shortened(cell, 32) for cell in row] for row in self.rows[:_MAX_ROWS]]
        hidden = len(self.rows) - len(rows)
        return [*rows, [f"and {hidden} more", *[""] * (len(rows[0]) - 1)]] if hidden else rows

    def _shown_messages(self) -> list[str]:
        doubts, notes = (np.atleast_1d(self.messages.get(key, [])).tolist() for key in ("doubts", "notes"))
        lines = [f"Doubt: {each}" for each in doubts] + [f"Note: {each}" for each in notes if each not in doubts]
        hidden = len(lines) - _MAX_MESSAGES
        more = [f"And {hidden} more, in 'notes'."] if hidden > 0 else []
        return [shortened(line, _LONGEST_MESSAGE) for line in lines[:_MAX_MESSAGES]] + more

    def _shown_hints(self) -> list[str]:
        return [shortened(hint, 160) for hint in self.hints]


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"
