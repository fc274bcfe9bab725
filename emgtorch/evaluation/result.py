"""What `evaluate` returns."""

import html
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from emgtorch.errors import EmgtorchError
from emgtorch.evaluation import comparison as pairing
from emgtorch.evaluation.prediction_table import prediction_table
from emgtorch.evaluation.subject_files import Finished, write_model, write_subject
from emgtorch.evaluation.summary import Summary
from emgtorch.models.loading import load
from emgtorch.models.model import Model
from emgtorch.ownership import OwnedFolder, file_name
from emgtorch.report.tables import csv_text
from emgtorch.runs import tracking
from emgtorch.runs.folder import CONFIG, run_folder
from emgtorch.runs.formats import result_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from emgtorch.report.page import Report

_PUBLIC = "accuracy", "compare", "figures", "models", "predictions", "r2", "save", "scores", "warnings"


class Result:
    """The scores, test windows and models of one evaluation. In a notebook it shows its report."""

    def __init__(
        self,
        summary: Summary,
        finished: Mapping[str, Finished],
        models: dict[str, Model],
        config: Mapping[str, Any],
    ) -> None:
        self.summary = summary
        self.folder: Path | None = None
        self._finished = dict(finished)
        self._models = models
        self._config = config

    def _mean(self, score: str, other: str) -> float:
        if score not in self.summary.scores:
            raise AttributeError(f"this task has no {score}; see .{other} and .scores")
        return self.summary.estimate(score).mean

    @property
    def accuracy(self) -> float:
        """For classes: the share of test windows that are right, averaged over the subjects."""
        return self._mean("accuracy", "r2")

    @property
    def r2(self) -> float:
        """For targets: R² on the test windows, averaged over the outputs and then the subjects."""
        return self._mean("r2", "accuracy")

    @property
    def scores(self) -> pd.DataFrame:
        """One row for each subject. With `adapt`, it has a column for each way."""
        rows = {
            subject: result.scores
            | {"windows": result.windows}
            | {f"adapt={way}": a for way, a in result.ways.items()}
            for subject, result in self.summary.subjects.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("subject")

    @property
    def predictions(self) -> pd.DataFrame:
        """One row for each test window."""
        return prediction_table(self.summary, self._finished)

    @property
    def warnings(self) -> list[str]:
        """What was amiss in the data."""
        return list(self.summary.warnings)

    @property
    def models(self) -> dict[str, Any]:
        """Each subject's fitted model. With split="subject", "everyone" is one fitted on all."""
        if self.folder and not self._models:
            folders = {
                name: self.folder / "models" / file_name(name) for name in [*self._finished, "everyone"]
            }
            self._models = {name: load(folder) for name, folder in folders.items() if folder.is_dir()}
        return dict(self._models)

    @cached_property
    def report(self) -> "Report":
        """The findings, tables and figures."""
        from emgtorch.evaluation.report import run_report

        return run_report(
            self.summary, {subject: done.predictions for subject, done in self._finished.items()}
        )

    @property
    def figures(self) -> dict[str, "Figure"]:
        """The report's figures by name, for matplotlib to restyle or save."""
        return dict(self.report.figures)

    def compare(self, *others: "Result") -> pd.DataFrame:
        """Paired tests over the subjects between every two of these results, corrected by Holm's method."""
        if not others:
            raise EmgtorchError("give one or more other results to compare with")
        runs: dict[str, Summary] = {}
        for number, result in enumerate([self, *others], 1):
            name = result.summary.model
            runs[f"{name} ({number})" if name in runs else name] = result.summary
        comparison = pairing.compare(runs)
        table = pd.DataFrame(comparison.rows, columns=comparison.header)
        return table.astype({"p, paired t": float, "p, Wilcoxon": float})

    def write(self, folder: OwnedFolder) -> None:
        """Write the files that cover all subjects. metrics.json comes last, and marks the run as finished."""
        summary = self.summary
        folds = {
            subject: [asdict(fold) for fold in result.folds] for subject, result in summary.subjects.items()
        }
        folder.write(
            "split.json",
            result_text({**asdict(summary.split), "simulated": summary.simulated, "subjects": folds}),
        )
        folder.write("predictions.csv", csv_text(self.predictions))
        self.report.write(folder)
        if "confusion" in self.report.images:
            folder.write("confusion.png", self.report.images["confusion"])
        folder.write("metrics.json", result_text(summary.to_json()))

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write what a run of `train.py` writes: the report, its figures and tables, the metrics and the
        models.
        """
        models = self.models
        try:
            for model in models.values():
                model.check_can_be_saved()
        except EmgtorchError as error:
            raise EmgtorchError(f"the models cannot be saved: {error}") from error
        with run_folder(Path(folder).expanduser(), self._config, overwrite) as owned:
            if owned.files - {CONFIG}:
                raise EmgtorchError(f"{folder} holds a run; choose another folder, or add overwrite=True")
            for name, model in models.items():
                write_model(owned, name, model)
            for subject, finished in self._finished.items():
                write_subject(owned, subject, finished)
            self.write(owned)

    def log(self, wandb_run: Any) -> None:
        """Log the scores, curves and report to an open run of W&B."""
        tracking.log_metrics(wandb_run, self.summary)
        self.report.log(wandb_run)

    def _repr_html_(self) -> str:
        page = html.escape(self.report.html())
        look = "width: 100%; height: 40em; border: 0; background: white"
        return f'<iframe sandbox title="report" srcdoc="{page}" style="{look}"></iframe>'

    def __dir__(self) -> list[str]:
        return [name for name in _PUBLIC if name != ("accuracy" if self.summary.targets else "r2")]

    def __repr__(self) -> str:
        summary = self.summary
        score = summary.scores[summary.headline]
        subjects = f"{len(summary.subjects)} subject" + ("s" if len(summary.subjects) > 1 else "")
        split = "shuffled, so optimistic" if summary.split.optimistic else summary.split.name
        value = score.write(summary.estimate(summary.headline))
        return (
            f"<Result of {summary.model} on {summary.data_title}, {subjects}, {split}: "
            f"{score.heading} {value}>"
        )
