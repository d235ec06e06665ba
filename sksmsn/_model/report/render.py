"""Lay sections of tables and notes out as plain text or as HTML."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

_WIDTH = 88


class Section(NamedTuple):
    """A titled table, whose first column names its rows, and the notes below it."""

    title: str
    header: Sequence[str] = ()  # none for a list of facts, which is aligned to the left
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()


def _text_section(section: Section) -> str:
    table = [row for row in (section.header, *section.rows) if row]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    align = str.rjust if section.header else str.ljust
    lines = [section.title, "-" * len(section.title)]
    for name, *cells in table:
        lines.append("  ".join([name.ljust(widths[0]), *map(align, cells, widths[1:])]).rstrip())
    for note in section.notes:
        lines.append(textwrap.fill(note, _WIDTH, initial_indent="* ", subsequent_indent="  "))
    return "\n".join(lines)


def as_text(sections: Sequence[Section]) -> str:
    return "\n\n".join(map(_text_section, sections))


def _cell(tag: str, text: str, align: str) -> str:
    return f'<{tag} style="text-align:{align};padding:0.15em 0.6em">{escape(text)}</{tag}>'


def _html_section(section: Section) -> str:
    # Inline styles and no colours, so that it suits any notebook's theme.
    align = "right" if section.header else "left"

    def row(tag: str, name: str, *cells: str) -> str:
        return f"<tr>{_cell('th', name, 'left')}{''.join(_cell(tag, c, align) for c in cells)}</tr>"

    parts = [f'<h4 style="margin:1em 0 0.3em">{escape(section.title)}</h4>']
    if section.rows:
        parts.append('<table style="border-collapse:collapse;margin:0;width:auto">')
        if section.header:
            parts.append(f'<thead style="border-bottom:1px solid">{row("th", *section.header)}')
            parts.append("</thead>")
        parts += ["<tbody>", *(row("td", *cells) for cells in section.rows), "</tbody></table>"]
    style = "max-width:50em;margin:0.4em 0.6em;font-size:90%"
    return "\n".join(parts + [f'<p style="{style}">{escape(note)}</p>' for note in section.notes])


def as_html(sections: Sequence[Section]) -> str:
    return "\n".join(['<div class="sksmsn-summary">', *map(_html_section, sections), "</div>"])
