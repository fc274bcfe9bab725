"""Every line of a table is a row, is reported, or is named in an error, whichever way the file is parsed."""

import csv

import numpy as np
import pytest
from conftest import assert_close

from emgtorch import EmgtorchError, EmgtorchWarning, read
from emgtorch.data.readers.tables import mapped_text
from emgtorch.data.reading import single_file_mode

VALUES = np.random.default_rng(0).standard_normal((120, 2)).round(3)
PAIRS = [f"{a:.3f},{b:.3f}" for a, b in VALUES]
SINGLES = [f"{a:.3f}" for a in VALUES[:, 0]]


def to_cell(text):
    try:
        return float(text)
    except ValueError:
        return text or None


@pytest.fixture
def read_text(tmp_path):
    def read_lines(lines, **options):
        (path := tmp_path / "trial.csv").write_text("\n".join(lines) + "\n")
        return read(path, 100, **options)

    return read_lines


@pytest.fixture(params=["memory", "disk", "workbook"])
def read_any(request, read_text, tmp_path, monkeypatch):
    """Read lines through each of the parser's paths."""

    def read_mapped(lines, **options):
        monkeypatch.setattr(mapped_text, "CHUNK_BYTES", 500)
        with single_file_mode(on_disk=True):
            return read_text(lines, **options)

    def read_workbook(lines, **options):
        book = pytest.importorskip("openpyxl").Workbook()
        for cells in csv.reader(lines, quoting=csv.QUOTE_NONE):
            book.active.append([to_cell(cell) for cell in cells] or [None])
        book.save(tmp_path / "trial.xlsx")
        return read(tmp_path / "trial.xlsx", 100, **options)

    return {"memory": read_text, "disk": read_mapped, "workbook": read_workbook}[request.param]


def samples(recording):
    return recording.signal[:, :].numpy().T


@pytest.mark.parametrize("header", [[], ["gesture,a,b"]])
@pytest.mark.parametrize("classes", [("rest", "#1", "rest"), ("%MVC20", "rest", "//2"), ("#1", "#2", "#3")])
def test_labels_that_start_like_comments_are_kept(read_any, header, classes):
    labels = np.repeat(classes, 40).tolist()
    recording = read_any(header + [f"{label},{pair}" for label, pair in zip(labels, PAIRS, strict=True)])
    assert_close(samples(recording), VALUES)
    assert list(recording.labels) == labels


@pytest.mark.parametrize("separator", ", ")
def test_marked_label_may_fill_all_the_lines_that_set_the_layout(read_text, separator):
    labels = ["#1"] * 2280 + ["rest"] * 120
    rows = [f"{label},{pair}".replace(",", separator) for label, pair in zip(labels, PAIRS * 20, strict=True)]
    recording = read_text(["Subject: 7", separator.join(["class", "a", "b"]), *rows])
    assert (recording.channels, list(recording.labels)) == (["a", "b"], labels)


def test_marked_labels_above_a_footer_or_a_second_header_are_kept(read_text):
    table = ["label,a,b", *(f"#1,{pair}" for pair in PAIRS)]
    with pytest.warns(EmgtorchWarning, match="the footer on line 122"):
        assert_close(samples(read_text([*table, "Total,120"])), VALUES)
    assert_close(samples(read_text([*table, *table[:20]], block=1)), VALUES)


def test_summary_below_labels_is_a_footer_unless_it_repeats_as_a_class(read_text):
    rows = [f"{'rest' if k < 110 else 'max'},{pair}" for k, pair in enumerate(PAIRS)]
    with pytest.warns(EmgtorchWarning, match="the footer on line 121"):
        assert list(read_text([*rows, "Mean,0.1,0.2"]).labels) == ["rest"] * 110 + ["max"] * 10


def test_footer_is_found_below_an_empty_column(read_text):
    rows = [f"{a:.3f},,{b:.3f}" for a, b in VALUES]
    with pytest.warns(EmgtorchWarning, match="the footer on lines 122 to 123"):
        assert_close(samples(read_text(["a,comment,b", *rows, "TOTAL,,", "Means,0.1,0.2"])), VALUES)


def test_only_a_text_file_is_said_to_have_a_separator(read_any):
    recording = read_any(["a,b", *PAIRS])
    options = {decision.option for decision in recording.provenance}
    assert "first_line" in options
    assert ("separator" in options) == str(recording.source).endswith(".csv")


def test_separator_within_the_cells_of_a_workbook_is_recorded(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for line in "a,b", *PAIRS:
        book.active.append([line])
    book.save(tmp_path / "pasted.xlsx")
    recording = read(tmp_path / "pasted.xlsx", 100)
    assert_close(samples(recording), VALUES)
    assert "cells are separated by ','" in [decision.value for decision in recording.provenance]


def test_long_preamble_of_marked_settings_is_not_the_table(read_text):
    assert_close(samples(read_text([*(f"#key{k},{k},0,1" for k in range(200)), "a,b", *PAIRS])), VALUES)


def test_damaged_row_with_a_marked_label_is_an_error(read_text):
    rows = [f"#1,{pair}" for pair in PAIRS]
    rows[50] = "#1,oops,oops"
    with pytest.raises(EmgtorchError, match="line 52, column 2"):
        read_text(["label,a,b", *rows])


def test_damaged_first_row_is_not_the_header(read_text):
    with pytest.raises(EmgtorchError, match="line 2, column 2"):
        read_text(["label,a,b", "rest,oops,0.5", *(f"rest,{pair}" for pair in PAIRS)])
    with pytest.warns(EmgtorchWarning, match="1 commented-out row from line 2"):
        assert read_text(["label,a,b", "#1,oops,0.5", *(f"#1,{pair}" for pair in PAIRS)]).channels == [
            "a",
            "b",
        ]


def test_marked_labels_among_numeric_ones_are_reported_with_a_remedy(read_text):
    rows = [f"{'%MVC20' if 20 <= k < 50 else 0},{pair}" for k, pair in enumerate(PAIRS)]
    with pytest.warns(EmgtorchWarning) as caught:
        read_text(rows)
    assert "30 commented-out rows from line 21" in str(caught[0].message)
    assert "label_column=0" in str(caught[0].message)
    assert list(read_text(rows, label_column=0).labels).count("%MVC20") == 30


@pytest.mark.parametrize("mark", ["#", "% ", "// "])
@pytest.mark.parametrize("first", [0, 30, 110])
def test_commented_out_rows_are_left_out_with_a_warning(read_text, mark, first):
    rows = [mark * (first <= k < first + 10) + pair for k, pair in enumerate(PAIRS)]
    with pytest.warns(EmgtorchWarning, match=f"10 commented-out rows from line {first + 2} "):
        recording = read_text(["a,b", *rows])
    assert recording.channels == ["a", "b"]
    assert_close(samples(recording), np.delete(VALUES, range(first, first + 10), 0))


def test_row_that_is_both_marked_and_short_is_reported(read_text):
    with pytest.warns(EmgtorchWarning, match="1 commented-out row from line 51"):
        read_text([*PAIRS[:50], "#0.5", *PAIRS[50:]])


def test_comment_below_the_header_does_not_hide_it(read_text):
    assert read_text(["a,b", "# started", *PAIRS]).channels == ["a", "b"]


def test_commented_out_row_does_not_become_a_class(read_text):
    rows = [f"{'#' * (k == 30)}rest,{pair}" for k, pair in enumerate(PAIRS)]
    with pytest.warns(EmgtorchWarning, match="1 commented-out row from line 31"):
        assert set(read_text(rows).labels) == {"rest"}


@pytest.mark.parametrize("first", [0, 50])
def test_cells_that_overflowed_in_a_spreadsheet_are_missing_values(read_any, first):
    expected = VALUES.copy()
    expected[first : first + 20, 0] = np.nan
    with pytest.warns(EmgtorchWarning, match=f"20 missing values, from line {first + 2}"):
        recording = read_any(["a,b", *(f"{a},{b}".replace("nan", "######") for a, b in expected)])
    np.testing.assert_allclose(samples(recording), expected)


def test_comments_and_empty_lines_are_recorded_without_a_warning(read_any):
    recording = read_any(["a,b", *PAIRS[:50], "# trial 2", "########", *PAIRS[50:]])
    assert_close(samples(recording), VALUES)
    assert "no samples are in 2 comments, from line 52" in recording.guesses


def test_empty_lines_in_a_wide_table_are_recorded(read_text):
    recording = read_text(["a,b", *PAIRS[:50], "", " ", *PAIRS[50:]])
    assert_close(samples(recording), VALUES)
    assert "no samples are in 2 empty lines, from line 52" in recording.guesses


def test_settings_in_comments_stay_in_the_preamble(read_text):
    recording = read_text(["#gain,500", "label,a", *(f"rest,{value}" for value in SINGLES)])
    assert list(recording.labels) == ["rest"] * 120
    assert read_text(["# 10,20", *PAIRS]).channels == ["10", "20"]
    assert read_text(["#a,1", "#b,2", "#c,3", "#d,4", "# x,y", *PAIRS]).channels == ["x", "y"]


@pytest.mark.parametrize("template", ["{pair},{note}", "{note},{pair}"])
@pytest.mark.parametrize("notes", [('"start', 'end"'), ('"start', '"end'), ('"', '"'), ('"start', "ok")])
def test_stray_quotes_swallow_no_rows(read_text, template, notes):
    by_row = dict(zip((10, 110), notes, strict=True))
    rows = [template.format(pair=pair, note=by_row.get(k, "ok")) for k, pair in enumerate(PAIRS)]
    rows.insert(115, "")  # It must not be taken to explain the lines that the parser lacks.
    with pytest.warns(EmgtorchWarning, match="quotation marks? with no partner, from line 12"):
        recording = read_text([template.format(pair="a,b", note="comment"), *rows])
    assert_close(samples(recording), VALUES)


@pytest.mark.parametrize("template", ["{pair},{note}", "{note},{pair}"])
def test_quoted_cell_of_several_lines_is_one_row_and_later_lines_keep_their_numbers(read_text, template):
    notes = {10: '"cable moved,\n\n# twice"', 20: '5" apart'}
    pairs = [*PAIRS[:30], "0.5,", *PAIRS[31:]]
    rows = [template.format(pair=pair, note=notes.get(k, "ok")) for k, pair in enumerate(pairs)]
    with pytest.warns(EmgtorchWarning, match="1 missing value, from line 34"):
        assert read_text([template.format(pair="a,b", note="comment"), *rows]).signal.shape == (2, 120)


def test_empty_lines_in_one_column_are_lost_samples(read_any):
    with pytest.warns(EmgtorchWarning, match="50 missing values, from line 32"):
        recording = read_any(["emg", *SINGLES[:30], *[""] * 50, *SINGLES[30:], "", ""])
    np.testing.assert_allclose(samples(recording)[:, 0], np.insert(VALUES[:, 0], 30, [np.nan] * 50))


@pytest.mark.parametrize("spacing", ["\n", "\n\n"])
def test_double_spacing_of_one_column_is_no_loss(read_text, spacing):
    assert_close(samples(read_text([value + spacing for value in SINGLES])), VALUES[:, :1])


def test_empty_lines_around_a_comment_in_one_column_are_spacing(read_text):
    assert_close(samples(read_text([*SINGLES[:30], "", "# trial two", "", *SINGLES[30:]])), VALUES[:, :1])


@pytest.mark.parametrize(("lost", "template"), [("NaN,NaN", "{}"), (",", "rest,{}")])
def test_leading_rows_without_values_are_not_the_header(read_text, lost, template):
    header = template.replace("rest", "label").format("a,b")
    with pytest.warns(EmgtorchWarning, match="10 missing values, from line 2"):
        recording = read_text([header, *map(template.format, [lost] * 5 + PAIRS)])
    assert (recording.channels, recording.signal.shape) == (["a", "b"], (2, 125))


def test_trailing_rows_without_values_are_recorded(read_text):
    assert "no samples are in 7 rows at the end" in read_text(PAIRS + ["NaN,NaN"] * 7).guesses


def test_samples_of_another_shape_above_the_header_are_reported(read_text):
    lines = [*SINGLES[:30], "a,b", *PAIRS]
    with pytest.warns(EmgtorchWarning, match="30 lines of numbers above it, from line 1"):
        read_text(lines)
    assert_close(samples(read_text(lines, first_line=32)), VALUES)


def test_later_block_without_the_row_of_units_keeps_its_first_row(read_text):
    recording = read_text(["a,b", "mV,mV", *PAIRS, "a,b", *PAIRS], block=2)
    assert_close(samples(recording), VALUES)
