"""A report: findings first, then tables and figures, as one HTML file with no outside links."""

import base64
import hashlib
import re
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from emgtorch import atomic
from emgtorch.report.figures import render
from emgtorch.report.tables import write_table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: .2rem } h2 { margin-top: 2.2rem; font-size: 1.2rem }
.note { color: #555 } .flag { background: #fff3d6; border-left: 4px solid #e69f00; padding: .5rem .8rem }
.scroll { overflow-x: auto } img { max-width: 100% } li { margin: .3rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
td { white-space: nowrap }
th:first-child, td:first-child { text-align: left }
th { border-bottom: 2px solid #888; vertical-align: bottom }
"""


def _slug(title: str) -> str:
    return re.sub(r"\W+", "_", title.lower()).strip("_")[:60]


class Report:
    """Collects a report's parts in order. Everything given to it is text, never markup."""

    def __init__(self, title: str, credit: str = "", simulated: bool = False) -> None:
        self.title, self.credit, self.simulated = title, credit, simulated
        self.findings: list[str] = []
        self.flags = ["The data is simulated. These figures say nothing about real recordings."] * simulated
        self.tables: dict[str, tuple[Sequence[str], Sequence[Sequence[Any]]]] = {}
        self.images: dict[str, bytes] = {}
        self._sections: list[str] = []

    def _add(self, title: str, note: str, body: str, taken: Iterable[str]) -> str:
        self._sections.append(
            f"<h2>{escape(title)}</h2>" + (f'<p class="note">{escape(note)}</p>' if note else "") + body
        )
        name = _slug(title)
        return f"{name}_{hashlib.sha256(title.encode()).hexdigest()[:6]}" if name in taken else name

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], note: str = "") -> None:
        """Add a table."""
        rows = [list(row) for row in rows]
        cells = ["".join(f"<th>{escape(name)}</th>" for name in header)]
        cells += ["".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows]
        body = '<div class="scroll"><table>' + "".join(f"<tr>{row}</tr>" for row in cells) + "</table></div>"
        self.tables[self._add(title, note, body, self.tables)] = header, rows

    def figure(self, title: str, figure: Figure, note: str = "") -> None:
        """Add a figure."""
        if self.simulated:
            figure.suptitle("simulated data", size="small", color="0.35")
        image = render(figure)
        body = f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(image).decode()}">'
        self.images[self._add(title, note, body, self.images)] = image

    def write(self, folder: Path) -> None:
        """Write report.html, tables/*.csv and figures/*.png."""
        for name, (header, rows) in self.tables.items():
            frame = pd.DataFrame(rows, columns=list(header))
            write_table(
                frame.assign(data="simulated") if self.simulated else frame, folder / "tables" / f"{name}.csv"
            )
        for name, image in self.images.items():
            with atomic.writing(folder / "figures" / f"{name}.png") as partial:
                partial.write_bytes(image)
        parts = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width">',
            f"<title>{escape(self.title)}</title><style>{_STYLE}</style><h1>{escape(self.title)}</h1>",
            f'<p class="note">Data: {escape(self.credit)}</p>' if self.credit else "",
            *(f'<p class="flag">{escape(flag)}</p>' for flag in self.flags),
            "<ul>" + "".join(f"<li>{escape(finding)}</li>" for finding in self.findings) + "</ul>",
            *self._sections,
            "</html>",
        ]
        atomic.write_text(folder / "report.html", "\n".join(parts))
