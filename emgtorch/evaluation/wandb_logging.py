"""Logging the result of an evaluation to Weights & Biases (W&B): its scores, curves and report."""

from collections.abc import Mapping
from typing import Any

from emgtorch.report.page import Report
from emgtorch.runs.summary import Summary
from emgtorch.stats.intervals import MeanEstimate
from emgtorch.tracking.guarded_run import guard_run
from emgtorch.tracking.shared_curves import log_mean_loss
from emgtorch.tracking.tracker import EvaluationLogger


def _log_curves(run: Any, summary: Summary, logger: EvaluationLogger | None) -> None:
    """Log each subject's curves to W&B, except losses that were already logged during training."""
    for subject, result in summary.subjects.items():
        for name, curve in result.curves.items():
            if name == "loss" and logger and logger.has_logged_curves(subject):
                continue
            prefix = f"{name} of subject {subject}"
            run.define_metric(f"{prefix}/*", step_metric=f"{prefix}/step")
            for step, values in enumerate(zip(*curve.series.values(), strict=True), 1):
                point = {"step": step} | dict(zip(curve.series, values, strict=True))
                run.log({f"{prefix}/{key}": value for key, value in point.items()})


def _log_scores(run: Any, summary: Summary, estimates: Mapping[str, MeanEstimate]) -> None:
    """Log the mean scores to W&B, with the prefix "test/" or "validation/"."""
    means = {name: estimate.mean for name, estimate in estimates.items()}
    mode_scores = {f"accuracy, adapt={mode}": accuracy for mode, accuracy in summary.means("ways").items()}
    prefixed = {
        f"{summary.scored}/{name}": value for name, value in (means | {"score": summary.score}).items()
    }
    unprefixed = (
        {name: means[name] for name in summary.scores} | mode_scores if summary.scored == "test" else {}
    )
    run.log(prefixed | unprefixed | {"simulated": summary.simulated, "optimistic": summary.split.optimistic})
    run.summary.update(prefixed)


def log_result(
    run: Any,
    summary: Summary,
    estimates: Mapping[str, MeanEstimate],
    report: Report,
    logger: EvaluationLogger | None = None,
) -> None:
    """Log the scores, the report and the remaining curves to W&B. A failure of W&B only warns."""
    with guard_run(run) as guard:
        guard.submit(lambda run: _log_curves(run, summary, logger))
        guard.submit(lambda run: log_mean_loss(run, summary))
        guard.submit(lambda run: _log_scores(run, summary, estimates))
        report.log(guard)
    if logger:
        logger.flush()
