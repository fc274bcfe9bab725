"""`Result`, which holds the outcome of an evaluation, and the code that writes it to a folder."""

import html
import math
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

import pandas as pd
from matplotlib.figure import Figure

from emgtorch.errors import EmgtorchError, pluralise
from emgtorch.evaluation.prediction_tables import predictions_table, write_predictions
from emgtorch.evaluation.wandb_logging import log_result
from emgtorch.filesystem.managed_folder import ManagedFolder, safe_file_name
from emgtorch.filesystem.tables import format_csv, write_table
from emgtorch.models.loading import load
from emgtorch.models.model import Model
from emgtorch.models.serialization import describe_pipeline
from emgtorch.models.storage import MODEL_FILE, serialise_description
from emgtorch.options.validation import unknown_name_error
from emgtorch.report.choices import numbered_choices
from emgtorch.report.page import Report
from emgtorch.report.run_report import build_run_report, describe_unscored_windows
from emgtorch.report.sections.registry import TASK_REPORTS
from emgtorch.runs import comparison
from emgtorch.runs.folder import CONFIG_FILE, open_run_folder
from emgtorch.runs.formats import serialise_result
from emgtorch.runs.naming import Run
from emgtorch.runs.summary import FinishedSubject, Summary, write_subject
from emgtorch.runtime.completion import DocumentedMembers
from emgtorch.stats.intervals import MeanEstimate
from emgtorch.tasks.base import LEVELS

if TYPE_CHECKING:
    import wandb

_M = TypeVar("_M", bound=Model, covariant=True)


def write_model(folder: ManagedFolder, name: str, model: Model) -> None:
    """Save a model as models/NAME in a run folder."""
    model.save(folder.reserve(f"models/{safe_file_name(name)}/{MODEL_FILE}").parent, overwrite=True)


class Result(DocumentedMembers, Generic[_M]):
    """The scores, predictions and fitted models of one evaluation. A notebook displays it as its report.

    Attributes:
        folder: The run folder, if `evaluate` was given one.

    Example:
        >>> import emgtorch, tempfile, torch
        >>> from unittest import mock
        >>> signals = torch.randn(8, 4, 1000) * torch.tensor([1.0, 5.0] * 4)[:, None, None]
        >>> data = emgtorch.Dataset.from_arrays(signals, ["rest", "grip"] * 4, 1000.0, [1] * 4 + [2] * 4)
        >>> result = emgtorch.evaluate(emgtorch.Decoder(["rms"]), data, "kfold", progress=False)
        >>> result.scores["accuracy"].to_dict()
        {'1': 1.0, '2': 1.0}
        >>> result.confusion_matrix.loc["grip"].to_dict()
        {'grip': 36, 'rest': 0}
        >>> other = emgtorch.evaluate(emgtorch.Decoder(["mav"]), data, "kfold", progress=False)
        >>> len(result.compare(other))
        1
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(folder)
        >>> run = mock.Mock()  # A stand-in for the run that `wandb.init` returns.
        >>> result.log(run)
        >>> run.summary.update.call_args.args[0]["test/accuracy"]
        1.0
    """

    _internal_members = frozenset(["summary", "report", "estimates"])

    def __init__(
        self,
        summary: Summary,
        finished: Mapping[str, FinishedSubject],
        models: Mapping[str, _M],
        config: Mapping[str, Any],
    ) -> None:
        self.summary = summary
        self.folder: Path | None = None
        self._finished = dict(finished)
        self._models: Mapping[str, Any] = models
        self._config = config

    def _mean(self, score: str, alternative: str) -> float:
        """Average a score over subjects. If the task lacks it, raise and point to `alternative`."""
        if score not in self.summary.scores:
            raise AttributeError(f"this task has no {score}; see .{alternative} and .scores")
        return self.summary.estimate(score).mean

    @property
    def accuracy(self) -> float:
        """The fraction of correct test windows, averaged over subjects. For gestures, it counts trials."""
        return self._mean("accuracy", "r2")

    @property
    def r2(self) -> float:
        """For regression, R² on the test windows, averaged over outputs and then over subjects."""
        return self._mean("r2", "accuracy")

    @property
    def scores(self) -> pd.DataFrame:
        """The scores, one row per subject, including those of each adaptation mode and single modality.

        A subject with one class has only an accuracy. Its other metrics are NaN: see `overall_scores`.
        """
        summary = self.summary
        undefined = dict.fromkeys(summary.task_type.scores if summary.pools_subjects else [], math.nan)
        rows = {
            subject: undefined
            | result.scores
            | {"windows": result.windows}
            | {f"adapt={mode}": accuracy for mode, accuracy in result.ways.items()}
            | {f"{modality} alone": score for modality, score in result.alone.items()}
            for subject, result in summary.subjects.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("subject")

    @cached_property
    def estimates(self) -> dict[str, MeanEstimate]:
        """The run's scores by name, including those of the decisions per trial and per subject."""
        summary = self.summary
        estimates = {name: summary.estimate(name) for name in summary.scores}
        aggregation = TASK_REPORTS[summary.task].aggregation
        if aggregation and all(evaluated.predictions for evaluated in self._finished.values()):
            predictions = {name: entry.predictions[summary.adapt] for name, entry in self._finished.items()}
            estimates |= aggregation.scores(summary, predictions)
        return estimates

    @property
    def overall_scores(self) -> pd.DataFrame:
        """Each metric of all subjects together, as in the report: its `value`, `low` and `high`.

        The value is the mean over subjects, or is pooled over them if a subject has only one class. The
        limits are those of its 95% confidence interval, or the range of a mean of two to four subjects.
        They are NaN where there is no interval. A classification run also has `trial_accuracy`, and with one
        label per subject, `subject_accuracy`.
        """
        rows = {
            name: [
                estimate.mean,
                *([math.nan] * 2 if estimate.margin is None else [estimate.low, estimate.high]),
            ]
            for name, estimate in self.estimates.items()
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["value", "low", "high"]).rename_axis("metric")

    @property
    def choices(self) -> pd.DataFrame:
        """With `tune="nested"`, what each fold chose, in one row for each subject and fold.

        The columns are `chosen`, the `metric` that decided, and its value "inner NAME" for each candidate.
        """
        if not self.summary.choices:
            raise AttributeError('this result has no choices; they come from evaluate(..., tune="nested")')
        rows = [
            {"subject": subject, "fold": fold, "chosen": choice.chosen, "metric": choice.metric}
            | {f"inner {name}": score for name, score in choice.inner_scores.items()}
            for subject, fold, choice in numbered_choices(self.summary)
        ]
        return pd.DataFrame(rows).set_index(["subject", "fold"])

    @property
    def confusion_matrix(self) -> pd.DataFrame:
        """The counts of all subjects' test windows, with true classes in rows and predictions in columns.

        Windows without a decision are not counted. For gestures, it counts trials.
        """
        if not self.summary.labels:
            raise AttributeError("this task has no confusion_matrix; see .r2 and .predictions")
        table = pd.DataFrame(self.summary.confusion, index=self.summary.labels, columns=self.summary.labels)
        return table.rename_axis(index="true", columns="predicted")

    @property
    def predictions(self) -> pd.DataFrame:
        """The predictions, one row per test window. `time_s` is the window's end within its trial.

        For classification, the column `p_CLASS` holds each class's probability.
        """
        return predictions_table(self.summary, self._finished.values())

    def aggregate(self, by: Literal["trial", "subject"] = "trial") -> pd.DataFrame:
        """Make one decision for each test trial or subject, from the mean probabilities of its windows.

        Windows without a decision are left out of the mean. If all are, `predicted` is missing.

        Args:
            by: "trial" or "subject". A subject with several classes gets a row for each.

        Returns:
            A table with the `subject`, a trial's `session`, `repetition` and `source`, the true `label`, the
            `predicted` class, the number of `windows` in the mean, and each mean probability as `p_CLASS`.

        Raises:
            EmgtorchError: If the model is not a `Decoder`.

        Example:
            >>> import emgtorch, torch
            >>> signals = torch.randn(6, 1, 1000) * torch.tensor([1.0, 5.0] * 3)[:, None, None]
            >>> data = emgtorch.Dataset.from_arrays(signals, ["control", "patient"] * 3, 1000.0, range(6))
            >>> result = emgtorch.evaluate(emgtorch.Decoder(["rms"]), data, progress=False)
            >>> result.aggregate("subject")[["subject", "label", "predicted"]].head(2)
              subject    label predicted
            0       0  control   control
            1       1  patient   patient
        """
        if by not in LEVELS:
            raise unknown_name_error("level", by, LEVELS)
        if not TASK_REPORTS[self.summary.task].aggregation:
            raise EmgtorchError(
                "aggregate averages the class probabilities of windows, and a "
                f"{self.summary.task_type.model_name} gives none; see .predictions"
            )
        return predictions_table(self.summary, self._finished.values(), by)

    @property
    def warnings(self) -> list[str]:
        """The warnings that were issued while loading and evaluating the data."""
        return list(self.summary.warnings)

    @property
    def models(self) -> dict[str, _M]:
        """The fitted model of each subject. With split="subject", "everyone" is fitted on all subjects."""
        if self.folder and not self._models:
            folders = {
                name: self.folder / "models" / safe_file_name(name) for name in [*self._finished, "everyone"]
            }
            self._models = {name: load(folder) for name, folder in folders.items() if folder.is_dir()}
        return dict(self._models)

    @cached_property
    def report(self) -> Report:
        """The findings, tables and figures."""
        return build_run_report(
            self.summary, {subject: evaluated.predictions for subject, evaluated in self._finished.items()}
        )

    @property
    def figures(self) -> dict[str, Figure]:
        """The report's matplotlib figures by name, to restyle or save."""
        return dict(self.report.figures)

    def compare(
        self,
        *others: "Result",
        baseline: "Result | str | None" = None,
        output: str | Path | None = None,
        overwrite: bool = False,
    ) -> pd.DataFrame:
        """Compare results with paired tests over subjects. Runs that differ only in seed are averaged.

        Args:
            *others: Results on the same data and subjects.
            baseline: One of the results, or its name in the table, to compare each other result with. By
                default all pairs are compared.
            output: A .csv, .parquet or .tex file to write the table to, as `emgtorch compare -o` does. The
                LaTeX file also has each result's mean, and needs the package booktabs.
            overwrite: Replace `output` if it exists.

        Returns:
            A table with one row per pair: the mean difference, its 95% confidence interval, and p-values with
            Holm's correction. If a pair differs in more than its model, the column "not comparable" says how.
        """
        if not others:
            raise EmgtorchError("give one or more other results to compare with")
        results = list(dict.fromkeys([self, *others, *([baseline] if isinstance(baseline, Result) else [])]))
        results = results if len(results) > 1 else [self, self]  # A result may be compared with itself.
        runs = [Run(result.summary, result._config, str(k)) for k, result in enumerate(results, 1)]  # noqa: SLF001
        name = str(results.index(baseline) + 1) if isinstance(baseline, Result) else baseline
        compared = comparison.compare(runs, name)
        frame = compared.table.frame()
        if output is not None:
            write_table(frame, Path(output).expanduser(), overwrite, compared.latex())
        return frame

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write the run folder that `train.py` writes: the report, figures, tables, metrics and models.

        Args:
            folder: The folder to write.
            overwrite: Replace an existing run in it.
        """
        models = self.models
        try:
            for model in models.values():
                serialise_description(describe_pipeline(model.pipeline))
        except EmgtorchError as error:
            raise EmgtorchError(f"the models cannot be saved: {error}") from error
        with open_run_folder(Path(folder).expanduser(), self._config, overwrite) as output_folder:
            if output_folder.files - {CONFIG_FILE}:
                raise EmgtorchError(f"{folder} holds a run; choose another folder, or add overwrite=True")
            for name, model in models.items():
                write_model(output_folder, name, model)
            for subject, finished in self._finished.items():
                write_subject(output_folder, subject, finished)
            write_run(self, output_folder)

    def log(self, wandb_run: "wandb.Run") -> None:
        """Log the scores, curves and report to W&B. If W&B fails or times out, this warns and returns.

        Args:
            wandb_run: An open run, from `wandb.init`.
        """
        log_result(wandb_run, self.summary, self.estimates, self.report)

    def _repr_html_(self) -> str:
        page = html.escape(self.report.html())
        style = "width: 100%; height: 40em; border: 0; background: white"
        return f'<iframe sandbox title="report" srcdoc="{page}" style="{style}"></iframe>'

    def __repr__(self) -> str:
        summary = self.summary
        score = summary.scores[summary.headline]
        subjects = pluralise(len(summary.subjects), "subject")
        split: str = "shuffled, so optimistic" if summary.split.optimistic else summary.split.name
        split += ", on validation data" if summary.scored == "validation" else ""
        value = "; ".join([str(summary.cell(summary.headline)), *describe_unscored_windows(summary)])
        return (
            f"<Result of {summary.model} on {summary.data_title}, {subjects}, {split}: "
            f"{score.heading} {value}>"
        )


def write_run(result: Result, folder: ManagedFolder) -> None:
    """Write the files that cover all subjects. metrics.json comes last, and marks the run as finished."""
    summary = result.summary
    folds = {name: [asdict(fold) for fold in subject.folds] for name, subject in summary.subjects.items()}
    folder.write(
        "split.json",
        serialise_result({**asdict(summary.split), "simulated": summary.simulated, "subjects": folds}),
    )
    with folder.writing("predictions.csv") as partial:
        write_predictions(summary, result._finished.values(), partial)  # noqa: SLF001
    for level in LEVELS if TASK_REPORTS[summary.task].aggregation else []:
        folder.write(f"predictions_by_{level}.csv", format_csv(result.aggregate(level)))
    result.report.write(folder)
    if "confusion" in result.report.images:
        folder.write("confusion.png", result.report.images["confusion"])
    folder.write("metrics.json", serialise_result(summary.to_json(result.estimates)))
