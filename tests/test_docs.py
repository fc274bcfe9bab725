import re
from pathlib import Path

import pandas as pd
import pytest

import emgtorch

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = [page for page in PAGES if page.name.startswith("tutorial-")]


@pytest.mark.parametrize("page", sorted(set(PAGES) - set(TUTORIALS)), ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run_and_links_resolve(page, tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    signals = [trial.signals["emg"].signal for trial in tiny.trials]
    pd.DataFrame(signals[0].T.numpy(), columns=["EMG 1", "EMG 2", "EMG 3"]).to_csv("trial.csv", index=False)
    emgtorch.Decoder(["htd"]).fit(signals, [trial.label for trial in tiny.trials], 1000).save("RUN/models/1")
    text, names = page.read_text(encoding="utf-8"), {}
    for example in re.findall(r"(?s)```python\n(.*?)```", text):
        exec(example, names)
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))


def test_the_feature_reference_is_current(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from feature_reference import reference

    assert reference() in (ROOT / "docs/features.md").read_text(encoding="utf-8"), (
        "run scripts/feature_reference.py"
    )


def test_every_feature_and_head_is_typeset(monkeypatch):
    from latex2mathml.converter import convert

    monkeypatch.syspath_prepend(ROOT / "scripts")
    from reference_pages import EQUATIONS, pages

    text = pages()["each-feature"] + pages()["each-head"]
    for name, equation in [*EQUATIONS["features"].items(), *EQUATIONS["heads"].items()]:
        assert f"## {name}\n\n$$" in text
        assert "\\" not in convert(equation), name


def test_the_gallery_shows_every_notebook():
    linked = re.findall(r"notebooks/(\w+)", (ROOT / "docs/gallery.md").read_text(encoding="utf-8"))
    assert sorted(linked) == sorted(file.stem for file in (ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda file: file.stem)
@pytest.mark.slow
def test_notebooks_run_and_draw(notebook, tmp_path, monkeypatch):
    """With no folder of data, they take small simulated sets."""
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.setenv("EMGTORCH_DATA", str(tmp_path))
    cells = NotebookClient(nbformat.read(notebook, 4), timeout=300).execute().cells
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_tutorial_prints_what_it_shows(page, real, tmp_path, monkeypatch):
    monkeypatch.setenv("EMGTORCH_DATA", str(real))
    monkeypatch.syspath_prepend(ROOT / "scripts")
    monkeypatch.chdir(tmp_path)
    from tutorials import Reader

    def words(text):
        return set(re.findall(r"[A-Za-z]{5,}", " ".join(re.findall(r"(?s)```text\n(.*?)```", text))))

    reader = Reader()
    printed, shown = words(reader.follow(page)), words(page.read_text(encoding="utf-8"))
    assert len(printed & shown) > 0.9 * len(shown)
    if "device" in page.name:
        positions = [len(line) for line in reader.received.splitlines()]
        assert max(positions) - min(positions) > 10


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_mean_the_same_in_every_shell(page):
    """cmd has neither single quotes nor comments, and PowerShell reads bare commas and braces."""
    for block in re.findall(r"(?s)```sh\n(.*?)```", page.read_text(encoding="utf-8")):
        assert not re.findall(r"['#\\,{}$;&|]", re.sub(r'"[^"$]*"', "", block)), block
