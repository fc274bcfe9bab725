"""`DataModule`, which serves the windows of a split data set to a user's Lightning `Trainer`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, Never, Unpack

import lightning
from torch import Tensor
from torch.utils.data import DataLoader

from emgtorch.data.augment import Augment
from emgtorch.data.batch_info import trial_info
from emgtorch.data.dataset import Dataset
from emgtorch.data.splits import Fold
from emgtorch.data.trial import Trial
from emgtorch.data.validation import train_val_split
from emgtorch.data.window_set import WindowSet, cut_windows, raw_spans
from emgtorch.data.windowing import Windowing
from emgtorch.datamodule.batches import Collate, Transform, WindowsWithInfo
from emgtorch.datamodule.loader_options import (
    LoaderOptions,
    check_loader_options,
    check_reaches_workers,
    ordered_options,
    training_options,
)
from emgtorch.datamodule.preprocessing import Preprocessor
from emgtorch.datamodule.scoring import FoldOutputs, score_folds
from emgtorch.errors import EmgtorchError
from emgtorch.evaluation.plan import Plan, resolve_split
from emgtorch.evaluation.result import Result
from emgtorch.functional.inputs import Signal
from emgtorch.models.options import Augmentations, Steps
from emgtorch.options.validation import check_at_least, check_options, get_parameters, unknown_name_error

Loader = DataLoader[Any] | list[Never]
"""Batches of (windows, y) or (windows, y, info), or an empty list for a set without windows."""


def _info_by_set(sets: Mapping[str, Sequence[Trial]]) -> dict[str, dict[str, Tensor]]:
    """Number the trials of all sets together, in order, and return each set's part of `trial_info`."""
    info = trial_info([trial for trials in sets.values() for trial in trials])
    edges = pairwise(accumulate(map(len, sets.values()), initial=0))
    return {
        name: {key: indices[start:stop] for key, indices in info.items()}
        for name, (start, stop) in zip(sets, edges, strict=True)
    }


class DataModule(lightning.LightningDataModule):
    """A Lightning data module whose training, validation and test sets share no repetition.

    A batch is (windows, y). The windows have the shape (batch, channels, time). `y` holds class indices,
    (batch,), or targets, (batch, outputs). For unlabelled data it is -1.

    The steps run in the order of a `Decoder`: filters along each recording; windowing; `augment`; spatial
    filters and per-window steps. Last, `collate_fn` gets the list of finished samples.

    The validation set is what the split's `validation` names. Otherwise it is what a network's `fit` holds
    out: the last quarter of the training repetitions; or, under the splits "subject" and "none", of the
    training subjects if there are three or more. Under any other split, the subjects are pooled.

    Args:
        data: A data set from `load_dataset` or `Dataset.from_arrays`.
        split: The split, as for `evaluate`. "none" leaves no test set.
        window_ms: The window length in milliseconds. The default is the data set's.
        step_ms: The step between windows in milliseconds. The default is the data set's.
        batch_size: The number of windows in a batch.
        augment: Augmentations of the training batches, as for `Decoder`.
        fold: The index of the split's fold, from 0.
        layout: The electrode layout. The default is the data set's.
        modality: The modality to serve. The default is the first.
        preprocess: Preprocessing steps, as for `Decoder`. By default there are none, whereas a `Decoder`
            has "remove_offset".
        batch_info: Whether a batch is (windows, y, info). `info` maps "subject", "session" and "trial" to
            int64 tensors (batch,), which index the attributes `subjects`, `sessions` and `trials`.
        validation: False trains on the validation set too, even on one that the split names. The test set
            stays the same.
        **loader: Other arguments of torch's `DataLoader`, such as `num_workers` and `collate_fn`. `sampler`
            and `batch_sampler` may also be functions that build one from `train_set`. They, `shuffle`,
            `drop_last` and `in_order` apply only to training.

    Attributes:
        labels: The classes, in the order of the class indices.
        outputs: The number of classes or targets, which is 0 for unlabelled data.
        shape: The shape of a window after preprocessing, (channels, time).
        train_set: The training windows, preprocessed but not augmented, as `Dataset.windows` gives them.
        val_set: The validation windows, or None.
        test_set: The test windows, or None.
        subjects: The subjects of all three sets. Those in `train_subjects` come first.
        train_subjects: The subjects of the training set. Its `info["subject"]` is below their number.
        sessions: The sessions of all three sets.
        trials: The trials of the training, validation and test sets, in that order.

    Example:
        >>> import emgtorch, torch
        >>> data = emgtorch.Dataset.from_arrays(torch.randn(10, 4, 400), ["open", "close"] * 5, fs=200.0)
        >>> module = emgtorch.DataModule(data, {"name": "holdout", "test": [5]}, batch_size=16)
        >>> windows, y = next(iter(module.train_dataloader()))
        >>> windows.shape, y.shape
        (torch.Size([16, 4, 40]), torch.Size([16]))
        >>> len(module.val_dataloader()), len(module.test_dataloader())
        (3, 3)
        >>> perfect = [torch.eye(2)[y] for _, y in module.predict_dataloader()]
        >>> module.evaluate(perfect).accuracy
        1.0
        >>> module = emgtorch.DataModule(data, "none", preprocess="notch", batch_info=True, validation=False)
        >>> windows, y, info = next(iter(module.train_dataloader()))
        >>> module.subjects[info["subject"][0]], len(module.trials)
        ('1', 10)
    """

    def __init__(
        self,
        data: Dataset,
        split: str | Mapping[str, Any] | None = None,
        *,
        window_ms: float | None = None,
        step_ms: float | None = None,
        batch_size: int = 64,
        augment: Augmentations = (),
        fold: int = 0,
        layout: str | None = None,
        modality: str | None = None,
        preprocess: Steps = (),
        batch_info: bool = False,
        validation: bool = True,
        **loader: Unpack[LoaderOptions],
    ) -> None:
        super().__init__()
        if not isinstance(data, Dataset):
            raise EmgtorchError("DataModule takes a Dataset, from load_dataset or Dataset.from_arrays")
        if not isinstance(validation, bool):
            raise EmgtorchError(
                f"validation must be True or False, not {validation!r:.60}; to choose the validation set, "
                'give a split such as {"name": "holdout", "validation": [2]}'
            )
        simple_options = {"batch_size": batch_size, "fold": fold, "batch_info": batch_info}
        check_options("DataModule", DataModule, simple_options, supplied=["data", "loader"])
        check_at_least(1, batch_size=batch_size)
        check_loader_options(loader, own_names=get_parameters(DataModule).keys() - {"loader"})
        self.batch_size = batch_size
        self._data = data = data.trimmed()
        self._windowing = Windowing(window_ms or data.protocol.length_ms, step_ms or data.protocol.step_ms)
        self._plan = Plan(resolve_split(data, split))

        name = modality or next(iter(data.trials[0].signals))
        if name not in data.trials[0].signals:
            raise unknown_name_error("modality", name, data.trials[0].signals)
        layout = layout or data.protocol.layout
        self.augment = Augment(augment, layout=layout, channels=len(data.trials[0].signals[name].channels))
        check_reaches_workers(loader, self.augment)
        preprocessor = Preprocessor(preprocess, data, self._windowing, layout, name) if preprocess else None
        self._modality = name
        self._steps = preprocessor.steps if preprocessor else []

        sets = self._split_trials(fold, validation)
        self.trials = [trial for trials in sets.values() for trial in trials]
        self.subjects = list(dict.fromkeys(trial.subject for trial in self.trials))
        self.train_subjects = list(dict.fromkeys(trial.subject for trial in sets["train"]))
        self.sessions = list(dict.fromkeys(trial.session for trial in self.trials))
        self._info = _info_by_set(sets) if batch_info else None

        windows = {key: self._cut(trials, preprocessor) for key, trials in sets.items() if trials}
        self._before_window_steps: tuple[WindowSet, list[Transform]] | None = None
        if preprocessor and preprocessor.has_window_steps:
            if self.augment.steps:
                self._before_window_steps = windows["train"], [preprocessor.transform_windows]
            windows = {key: cut.transformed(preprocessor.transform_windows) for key, cut in windows.items()}
        self.train_set = windows["train"]
        self.val_set = windows.get("validation")
        self.test_set = windows.get("test")
        window, y = self.train_set[0]
        self.labels = self.train_set.labels
        self.shape = tuple(window.shape)
        self.outputs = len(y) if data.has_targets else len(self.labels)

        self._training_options = training_options(loader, self.train_set, batch_size)
        self._ordered_options = ordered_options(loader)

    def _split_trials(self, fold: int, validation: bool) -> dict[str, list[Trial]]:
        """Choose the fold, and return the trials of its "train", "validation" and "test" sets."""
        split = self._plan.split
        train, test = split.pooled(self._data, fold, self._windowing.length_ms / 1000)
        held_out: list[Trial] = []
        if validation:
            train, held_out = train_val_split(train, across_subjects=split.name in ("subject", "none"))
        else:
            train = [replace(trial, validates=False) if trial.validates else trial for trial in train]
        if not train:
            raise EmgtorchError("the split leaves no training data; name less in split.validation")
        self._fold = Fold([*train, *(trial.for_validation for trial in held_out)], test)
        return {"train": train, "validation": held_out, "test": test}

    def _cut(self, trials: Sequence[Trial], preprocessor: Preprocessor | None) -> WindowSet:
        """Apply any filters to the trials, and cut them into windows."""
        data = self._data
        if preprocessor is None:
            spans = raw_spans(trials, self._windowing, self._modality, like=data.trials[0])
        else:
            spans = preprocessor.filter_trials(trials)
        labels = data.selected_from or data.labels
        return cut_windows(trials, spans, labels, self._windowing, like=data.trials[0])

    def _make_loader(
        self, set_name: str, windows: WindowSet, transforms: Sequence[Transform], options: Mapping[str, Any]
    ) -> DataLoader[Any]:
        """Create the loader of one set. `transforms` are applied to each batch of its windows."""
        samples = windows if self._info is None else WindowsWithInfo(windows, self._info[set_name])
        arguments = {**options, "collate_fn": Collate(transforms, options.get("collate_fn"))}
        if options.get("batch_sampler") is None:
            arguments["batch_size"] = self.batch_size
        return DataLoader(samples, **arguments)

    def train_dataloader(self) -> DataLoader[Any]:
        """Create the loader of the training set.

        Returns:
            Batches that are shuffled, or drawn by the sampler. Each is augmented independently.
        """
        # A model augments a window before its spatial and per-window steps, so those follow in the batch.
        windows, window_steps = self._before_window_steps or (self.train_set, [])
        return self._make_loader("train", windows, [self.augment, *window_steps], self._training_options)

    def val_dataloader(self) -> Loader:
        """Create the loader of the validation set.

        Returns:
            Batches in time order; or an empty list, with `validation=False` or if each class has only one
            training repetition.
        """
        if self.val_set is None:
            return []
        return self._make_loader("validation", self.val_set, [], self._ordered_options)

    def test_dataloader(self) -> Loader:
        """Create the loader of the test set.

        Returns:
            Batches in time order; or an empty list, if the split has no test set.
        """
        if self.test_set is None:
            return []
        return self._make_loader("test", self.test_set, [], self._ordered_options)

    def predict_dataloader(self) -> Loader:
        """Create the loader for `Trainer.predict`.

        Returns:
            The same batches as `test_dataloader`.
        """
        return self.test_dataloader()

    def evaluate(
        self,
        outputs: Signal | Sequence[Any] | None,
        name: str = "own network",
        *,
        seed: int = 0,
        others: Sequence[tuple["DataModule", Any]] = (),
    ) -> Result:
        """Score a network's outputs on the test set, with the metrics and report of `emgtorch.evaluate`.

        Args:
            outputs: Logits, probabilities or estimates for the test windows in order, of shape
                (windows, outputs); or the list of batches that `Trainer.predict` returns.
            name: The network's name in reports and in `Result.compare`.
            seed: The seed of the training. `Result.compare` averages over the seeds of one name.
            others: The split's other folds, each as (its `DataModule`, its outputs).

        Returns:
            A `Result` that can be saved and compared. It holds no models.
        """
        self._data.require_labels()
        folds = []
        for module, fold_outputs in (self, outputs), *others:
            if module.test_set is None:
                raise EmgtorchError("this split has no test windows to score")
            if (module._plan, module._windowing) != (self._plan, self._windowing):  # noqa: SLF001
                raise EmgtorchError("the other folds must have the same split and windows")
            if (module._modality, module._steps) != (self._modality, self._steps):  # noqa: SLF001
                raise EmgtorchError("the other folds must have the same modality and preprocessing")
            folds.append(FoldOutputs(module._fold, module.test_set, fold_outputs))  # noqa: SLF001
        plan = Plan(self._plan.split, seed=seed)
        return score_folds(folds, self._data, plan, self._windowing, name, self._modality, self._steps)
