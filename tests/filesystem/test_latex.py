"""Tables as LaTeX: escaping of text, and typesetting of numbers."""

import numpy as np
import pandas as pd
import pytest

from emgtorch import EmgtorchError
from emgtorch.filesystem.latex import escape_latex
from emgtorch.filesystem.tables import NumberCell, Table, format_latex, write_table


def body_rows(text):
    """Return the rows of the first tabular, without their ends."""
    body = text.split("\\midrule\n")[1].split("  \\bottomrule")[0]
    return [line.strip().removesuffix(r" \\") for line in body.splitlines()]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("_%&#${}", r"\_\%\&\#\$\{\}"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("~^^5c", r"\textasciitilde{}\textasciicircum{}\textasciicircum{}5c"),
        ("<>|", r"\textless{}\textgreater{}\textbar{}"),
        ("[a]*", "{[}a{]}{*}"),
        ("a---b''", "a-{}-{}-b'{}'"),
        ("two\n\nlines\x00", "two  lines "),
        ("Mu\N{COMBINING DIAERESIS}ller", "Müller"),
    ],
)
def test_text_stays_text(text, expected):
    assert escape_latex(text) == expected


def test_headings_notes_and_long_cells_are_escaped_too():
    text = format_latex([Table(["a heading of 50% too long"], [["x=50%," * 10]])], ["50%"])
    assert all("%" not in line.replace(r"\%", "") for line in text.splitlines()[1:])
    assert r"\parbox" in text


def test_numbers_and_margins_line_up_and_names_keep_their_hyphens():
    rows = [["ar-9", NumberCell(-12.5, "-12.5 ± 1.0")], ["-1", NumberCell(3.0, "3.0 ± 10.2")]]
    assert body_rows(format_latex([Table(["name", "value"], rows)])) == [
        r"ar-9 & ${-}12.5$ $\pm$ $\phantom{0}1.0$",
        r"-1 & $\phantom{-0}3.0$ $\pm$ $10.2$",
    ]


def test_any_frame_is_written_by_its_suffix_and_never_over_a_file(tmp_path):
    frame = pd.DataFrame({"p": [1.5e-7, np.nan, np.inf], "n": [1234567, 1234568, 1234569], "ok": True})
    path = tmp_path / "table.TEX"
    write_table(frame, path)
    assert body_rows(path.read_text(encoding="utf-8")) == [
        r"$1.5 \times 10^{-7}$ & $1234567$ & True",
        "& $1234568$ & True",
        r"$\infty$ & $1234569$ & True",
    ]
    with pytest.raises(EmgtorchError, match="exists"):
        write_table(frame, path, overwrite=False)


def test_comment_warns_of_letters_that_pdflatex_may_lack():
    assert "LuaLaTeX" in format_latex([Table(["name"], [["握る"]])])
    assert "LuaLaTeX" not in format_latex([Table(["name"], [["Müller"]])])
