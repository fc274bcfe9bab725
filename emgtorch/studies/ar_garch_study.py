"""Replication of Rasool et al.: AR-GARCH parameters as features for classifying surface EMG."""

import numpy as np

from emgtorch.data.windowing import Windowing
from emgtorch.options.validation import Spec, check_at_least
from emgtorch.plotting import figures
from emgtorch.report.page import Report
from emgtorch.runs.comparison import difference_table
from emgtorch.stats.significance import manova
from emgtorch.studies.ar_garch_diagnostics import add_diagnostics
from emgtorch.studies.base import SPLIT_HEADERS, SPLIT_NOTE, SplitResults, StudyContext, make_decoder, study
from emgtorch.tasks.classification.scores import SCORES
from emgtorch.tasks.classification.task import Classification

_FEATURES: dict[str, list[Spec]] = {
    "AR(5)": [{"ar": {"order": 5, "intercept": True}}],
    "AR(9)": [{"ar": {"order": 9, "intercept": True}}],
    "AR(9)-GARCH": [{"ar_garch": {"scale": "omega"}}],
    "AR(9) + log v": [{"ar": {"order": 9, "intercept": True}}, "log_variance"],
    "AR(9)-GARCH with log v": ["ar_garch"],
}
# The paper's Table 4: sensitivity and specificity under LDA, in per cent.
_PAPER_SCORES: dict[str, tuple[float | str, ...]] = {
    "AR(5)": (90.80, 89.14),
    "AR(9)": (91.83, 90.17),
    "AR(9)-GARCH": (93.03, 91.36),
}
_PAPER_MANOVA_P = 0.01
_MIN_SUBJECTS = 3  # For MANOVA and the pairwise tests.


def _add_significance_tests(report: Report, context: StudyContext, results: dict[str, SplitResults]) -> None:
    """Test the differences between the feature sets across subjects, by MANOVA and by paired tests."""
    if len(results["AR(5)"].held_out) < _MIN_SUBJECTS:
        report.findings.append(
            f"MANOVA and the pairwise tests need at least {_MIN_SUBJECTS} subjects, and are skipped."
        )
        return
    by_set = [Classification.subject_values(results[name].held_out) for name in _PAPER_SCORES]
    wilks, p = manova(np.array([np.transpose([x["sensitivity"], x["precision"]]) for x in by_set]))
    if np.isfinite(p):
        report.findings.append(
            f"MANOVA over the paper's three sets gives Wilks' lambda {wilks:.2f} and p = {p:.2g}. "
            f"The paper has p < {_PAPER_MANOVA_P}. {context.verdict(p < _PAPER_MANOVA_P)}"
        )
    report.add_table(
        "Pairwise tests under LDA",
        *difference_table({name: results[name].accuracies for name in _FEATURES}, SCORES["accuracy"]),
        "Held-out repetitions, with Holm's correction. MANOVA takes sensitivity and precision, "
        "as specificity is almost a linear function of sensitivity.",
    )


@study
def ar_garch_study(
    context: StudyContext, series: int = 2000, folds: int = 5, repeats: int = 1, network_steps: int = 40
) -> Report:
    """Test whether GARCH fits the residuals of an AR model, and whether its parameters help to classify.

    The study first runs the paper's statistical tests. It then classifies 200 ms windows that do not overlap,
    by LDA and by a small network, from AR and AR-GARCH features. As a control, it adds the log variance to
    the AR features without GARCH.

    Args:
        context: The data and the evaluation settings.
        series: The number of single-channel windows for the statistical tests. At least 10.
        folds: The number of folds of the shuffled split.
        repeats: The number of times that the shuffled split is repeated. The paper uses 10.
        network_steps: The number of Levenberg-Marquardt steps that train the network.

    Returns:
        The report, with each finding beside the paper's.

    References:
        G. Rasool, N. Bouaynaya, K. Iqbal and G. White, "Surface Myoelectric Signal Classification Using the
        AR-GARCH Model".
    """
    check_at_least(10, series=series)
    context.require_classes()
    report = context.new_report("AR-GARCH study")
    window = Windowing(200, 200)
    add_diagnostics(report, context, series)
    models = []
    for name, features in _FEATURES.items():
        models.append(make_decoder(name, window, features, "lda"))
        if name in _PAPER_SCORES:
            models.append(
                make_decoder(
                    f"{name}, 6-unit network", window, features, {"lm_network": {"steps": network_steps}}
                )
            )
    results = context.compare(models, folds, repeats)

    ar5, ar9, garch, control, control_with_garch = (results[name].percent_correct for name in _FEATURES)
    report.findings[:0] = [
        f"With LDA on held-out repetitions, AR(5) scores {ar5:.1f}%, "
        f"AR(9) {ar9:.1f}% and AR(9)-GARCH {garch:.1f}%. "
        "The paper has 90.8, 91.8 and 93.0 on shuffled windows, and claims this order. "
        f"{context.verdict(ar5 < ar9 < garch)}",
        f"The control, AR(9) with the log variance and no GARCH, scores {control:.1f}%. "
        f"Adding GARCH's alpha and beta to it changes that by {control_with_garch - control:+.1f} points.",
    ]
    rows = [[name, *result.cells(), _PAPER_SCORES.get(name, [""])[0]] for name, result in results.items()]
    report.add_table(
        "Accuracy",
        ["features (LDA unless named)", *SPLIT_HEADERS, "the paper's sensitivity (%)"],
        rows,
        SPLIT_NOTE,
    )
    rows = [
        [name, score, *results[name].cells(score), paper_score]
        for name in _PAPER_SCORES
        for score, paper_score in zip(
            ["sensitivity", "specificity", "precision"], [*_PAPER_SCORES[name], ""], strict=True
        )
    ]
    note = (
        "One class against the rest. The paper's specificity is too low to be this standard one; "
        "precision is nearer to it."
    )
    report.add_table(
        "Sensitivity and specificity", ["features", "score", *SPLIT_HEADERS, "the paper (%)"], rows, note
    )
    _add_significance_tests(report, context, results)
    for name in _PAPER_SCORES:
        report.add_figure(
            f"Confusion of {name}",
            figures.plot_confusion_matrix(results[name].confusion.tolist(), context.dataset.labels),
            "LDA, held-out repetitions.",
        )
    return report
