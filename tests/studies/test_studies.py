"""Tests that run each study at a small size, and check its findings and its report."""

import re

import pandas as pd
import pytest
from conftest import check_legends, check_tables
from synthetic_runs import make_subject_result

from emgtorch.report import page as page_module
from emgtorch.studies.base import SplitResults

SMALL_OVERRIDES = {
    "ar_garch_study": [
        "experiment.series=20",
        "experiment.network_steps=2",
        "experiment.folds=2",
        "data.subjects=[1,2,3]",
    ],
    "ar_order_study": ["experiment.epochs=40"],
    "hjorth_study": ["experiment.network_steps=3", "experiment.folds=2", "data.subjects=[1]"],
    "cepstrum_study": ["experiment.repeats=1"],
    "fusion_study": ["experiment.epochs=1", "experiment.folds=2", "data.eeg_channels=2", "data.subjects=[1]"],
}


@pytest.mark.parametrize("name", SMALL_OVERRIDES)
@pytest.mark.slow
def test_study_writes_complete_report(name, train, tmp_path, monkeypatch):
    figures = []
    render = page_module.render
    monkeypatch.setattr(
        page_module,
        "render",
        lambda figure, *args, **kwargs: figures.append(figure) or render(figure, *args, **kwargs),
    )
    findings = train(f"experiment={name}", *SMALL_OVERRIDES[name])["findings"]
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert len(findings) >= 3
    assert any("paper" in finding for finding in findings)
    assert not re.search(r"\bnan\b", re.sub(r'src="[^"]*"', "", page))
    assert "The data is simulated" in page
    assert (
        page.count('src="data:image')
        == page.count("src=")
        == len(list(tmp_path.glob("run/figures/*.png")))
        > 0
    )
    assert page.count("<table") == len(list(tmp_path.glob("run/tables/*.csv"))) > 0
    classifies = name != "ar_order_study"
    assert ("held-out repetitions" in page) == ("shuffled windows" in page) == classifies
    check_tables(tmp_path / "run")
    check_legends(figures)


def test_study_rejects_unsuitable_data(real_data_dir, train):
    with pytest.raises(SystemExit, match="has one class"):
        train("experiment=cepstrum_study", "data=emgdb", f"data.root={real_data_dir / 'emgdb'}")
    with pytest.raises(SystemExit, match="start at rest"):
        train("experiment=hjorth_study", "data.noise=100", folder="other")


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_needle_emg_gives_the_orders_of_the_paper(real_data_dir, train, tmp_path):
    """Fewer epochs and a lower highest order than the study's defaults keep this short."""
    data = "data=needle", f"data.root={real_data_dir / 'needle'}"
    findings = train("experiment=ar_order_study", *data, "experiment.epochs=200", "experiment.max_order=50")[
        "findings"
    ]
    orders = pd.read_csv(tmp_path / "run/tables/orders.csv")
    assert list(orders["MDL"][:4]) == pytest.approx([5, 6, 7, 10], abs=1)  # The paper's Table II.
    assert orders["MDL"][4] == pytest.approx(15.3, abs=1.5)  # The full records' value; the paper has 12 ± 8.
    assert (orders["Akaike's BIC"] < orders["MDL"]).all()
    assert (orders["MDL"] < orders["AIC"]).all()
    assert re.fullmatch(r"At 23\.4 kHz, near the paper's .* holds here\.", findings[-1])


@pytest.mark.usefixtures("blank_figures")
def test_orders_are_not_compared_at_another_sampling_rate(train):
    overrides = SINGLE_SUBJECT_OVERRIDES["ar_order_study"]
    findings = train("experiment=ar_order_study", "data.subjects=[1]", *overrides)["findings"]
    assert "this data is at 1 kHz, so only their trends can be compared" in findings[-1]


SINGLE_SUBJECT_OVERRIDES = {
    "ar_garch_study": ["experiment.series=10", "experiment.network_steps=1", "experiment.folds=2"],
    "ar_order_study": ["experiment.epochs=10", "experiment.max_order=20"],
    "hjorth_study": ["experiment.network_steps=1", "experiment.folds=2"],
    "cepstrum_study": ["experiment.repeats=1", "experiment.folds=2"],
    "fusion_study": ["experiment.epochs=1", "experiment.folds=2", "data.eeg_channels=2"],
}


@pytest.mark.parametrize("name", SINGLE_SUBJECT_OVERRIDES)
@pytest.mark.usefixtures("blank_figures")
def test_single_subject_findings_compare_with_paper(name, train):
    findings = train(
        f"experiment={name}", "data.subjects=[1]", "split=holdout", *SINGLE_SUBJECT_OVERRIDES[name]
    )["findings"]
    assert any("paper" in finding for finding in findings)
    assert not re.search(r"\bnan\b", " ".join(findings))


def test_cells_pool_the_scores_of_a_test_set_with_one_class():
    one_class = make_subject_result(0.9, class_windows=[10, 0], confusion=[[9, 1], [0, 0]])
    del one_class.scores["balanced_accuracy"]
    results = SplitResults([one_class, make_subject_result(0.85)], [one_class])
    assert [cell.value for cell in results.cells("balanced_accuracy")] == pytest.approx([85, 90])
    assert results.cells("specificity")[1].value is None
