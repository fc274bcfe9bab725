"""The report of a training run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from emgtorch.report import figures
from emgtorch.report.page import Report
from emgtorch.training.metrics import SCORES, Estimate

OPTIMISTIC = (
    "Windows were shuffled, so one contraction lands on both sides of the split. The results are optimistic."
)


def data_title(summary: Mapping[str, Any]) -> str:
    """The name of a run's data, which says so if it is simulated."""
    return "simulated data" if summary["simulated"] else summary["data"]


def score_rows(summary: Mapping[str, Any]) -> tuple[list[str], list[list[Any]]]:
    """The header and rows of the table by subject, in per cent, with the mean last."""
    header = ["subject", *(name.replace("_", " ").replace("f1", "F1") + " (%)" for name in SCORES)]
    rows = [
        [subject, *(round(100 * own[name], 1) for name in SCORES)]
        for subject, own in summary["subjects"].items()
    ]
    return header, [
        *rows,
        ["mean", *(str(Estimate(summary[name], summary["margins"][name])) for name in SCORES)],
    ]


def _findings(summary: Mapping[str, Any]) -> list[str]:
    labels, subjects, counts = summary["labels"], summary["subjects"], np.array(summary["confusion"])
    accuracy, window = Estimate(summary["accuracy"], summary["margins"]["accuracy"]), summary["window"]
    over = f", the mean and 95% confidence interval of {len(subjects)} subjects" if len(subjects) > 1 else ""
    findings = [
        f"Accuracy by window is {accuracy}%{over}. "
        f"Chance for {len(labels)} classes is {100 / len(labels):.1f}%.",
        f"The split is {summary['split']['name']}, "
        f"with windows of {window['length_ms']:g} ms every {window['step_ms']:g} ms.",
    ]
    errors = counts / np.maximum(counts.sum(1, keepdims=True), 1) * (1 - np.eye(len(labels)))
    if errors.any():
        true, taken = np.unravel_index(errors.argmax(), errors.shape)
        findings.append(
            f"The commonest error takes class “{labels[true]}” for “{labels[taken]}”, "
            f"in {100 * errors.max():.1f}% of its windows."
        )
    return findings + [
        f"With {name} lost at test time, accuracy is {100 * a:.1f}%."
        for name, a in summary["accuracy_without"].items()
    ]


def run_report(summary: Mapping[str, Any]) -> Report:
    """Build the report from the contents of metrics.json."""
    report = Report(f"{summary['model']} on {data_title(summary)}", summary["credit"], summary["simulated"])
    report.flags += [OPTIMISTIC] * summary["optimistic"]
    report.findings += _findings(summary)
    note = "Scores by class are one against the rest. ± is the 95% confidence interval over subjects."
    report.table("Subjects", *score_rows(summary), note)
    report.figure(
        "Confusion",
        figures.confusion(summary["confusion"], summary["labels"]),
        "All subjects' test windows together.",
    )
    rows = [[label, *row] for label, row in zip(summary["labels"], summary["confusion"], strict=True)]
    report.table("Confusion counts", ["true \\ predicted", *map(str, summary["labels"])], rows)
    control, names = summary["control"], ["accuracy", "active_error", "instability", "rejection_rate"]
    report.table(
        "Control",
        ["windows voting", "least confidence", *(f"{name.replace('_', ' ')} (%)" for name in names)],
        [[control["vote"], control["reject"], *(round(100 * control[name], 1) for name in names)]],
        "Accuracy here counts only the windows that got a decision.",
    )
    subjects = list(summary["subjects"].items())
    for name, curve in subjects[0][1]["curves"].items():
        own = {f"subject {s}": list(v["curves"][name]["series"].values())[-1] for s, v in subjects}
        y_label = f"{list(curve['series'])[-1]} {curve['y_label']}"
        report.figure(
            name.capitalize(),
            figures.lines(None, own, curve["x_label"], y_label),
            "Within the training repetitions of each subject's last fold.",
        )
        if curve["steps"]:
            rows = [[s, ", ".join(v["curves"][name]["steps"])] for s, v in subjects]
            report.table("Order of selection", ["subject", "best first"], rows)
    return report
