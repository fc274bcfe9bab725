"""`emgtorch.load_dataset`, which loads a data set by name and applies the options common to all."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, TypedDict, Unpack

from emgtorch.data import sample_store
from emgtorch.data.dataset import Dataset
from emgtorch.data.labels import as_label, group_similar_labels
from emgtorch.data.protocol import Protocol
from emgtorch.data.recording import Selection
from emgtorch.errors import EmgtorchError, merge_file_warnings, record_warnings, warn
from emgtorch.options.configs import config_names, read_config
from emgtorch.options.validation import check_options, to_json_types, unknown_name_error


class DatasetOptions(TypedDict, total=False):
    """The options of all loaders, for type checkers. Each loader accepts some of them."""

    # Files.
    root: str | os.PathLike[str] | None
    subjects: Iterable[int | str] | int | str | None
    pattern: str | None
    manifest: str | os.PathLike[str] | None
    background: str | os.PathLike[str] | None
    modalities: Mapping[str, Any] | None
    class_names: Sequence[str] | Mapping[Any, str] | None
    targets: Selection | None
    # Arguments of `read`.
    fs: float | None
    channels: Selection | None
    channel_names: Sequence[str] | Mapping[str, str] | None
    label_column: str | int | None
    variable: str | None
    encoding: str | None
    max_megabytes: float
    fill_gaps_ms: float
    reading: Mapping[str, Any] | None
    # BIDS entities.
    task: str | None
    acq: str | None
    recording: str | None
    # Public data sets.
    tested: str
    muscles: Sequence[str] | str | None
    calibration: int
    rest: bool
    # Simulated data.
    classes: int
    gestures: int
    outputs: int
    repetitions: int
    hold_ms: float
    seconds: float
    background_s: float
    noise: float
    eeg_channels: int
    eeg_fs: float
    seed: int


def _with_protocol(dataset: Dataset, configured: dict[str, Any]) -> Dataset:
    """Merge the protocol from conf/data with the loader's. A regression data set keeps the loader's."""
    if dataset.has_targets:
        return dataset
    defaults = asdict(Protocol())
    from_loader = {name: value for name, value in asdict(dataset.protocol).items() if value != defaults[name]}
    return replace(dataset, protocol=Protocol(**configured | from_loader))


def load_dataset(
    name: str,
    keep: float | None = None,
    exclude: Sequence[int | str] | None = None,
    repetitions_used: Sequence[int | str] | None = None,
    *,
    on_disk: bool | None = None,
    **options: Unpack[DatasetOptions],
) -> Dataset:
    """Load a public data set, a folder of your own recordings, or simulated data.

    Args:
        name: The name of a file in conf/data, such as "simulated", "folder", "3dc" or "ninapro".
        keep: The central fraction of each contraction to keep. The default is the protocol's.
        exclude: Classes to leave out.
        repetitions_used: Load only these repetitions, for example to tune without the test repetitions.
        on_disk: Whether the samples of a folder, BIDS or NinaPro stay on disk. By default they do if the
            files exceed 128 MB.
        **options: The data set's other settings, such as `root` and `subjects`. Its file in conf/data lists
            them.

    Returns:
        The `Dataset`, with its evaluation protocol.

    Raises:
        EmgtorchError: If the name or an option is invalid, or if the files are missing or cannot be read.

    Example:
        >>> import emgtorch
        >>> data = emgtorch.load_dataset("simulated", subjects=[1], classes=2, repetitions=2, hold_ms=500)
        >>> len(data), data.simulated
        (4, True)
    """
    from emgtorch.data.sets.base import LOADERS

    if name not in config_names("data"):
        raise unknown_name_error("data set", name, config_names("data"))
    settings = read_config("data", name)
    loader = LOADERS[settings.pop("name")]
    protocol = settings.pop("protocol", {}) | {"keep": settings.pop("keep", 1.0)}
    overrides = {
        key: os.fspath(value) if isinstance(value, os.PathLike) else to_json_types(value)
        for key, value in options.items()
    }
    shared = {"keep": keep, "exclude": exclude, "repetitions_used": repetitions_used, "on_disk": on_disk}
    check_options("data", load_dataset, shared, supplied=["name", "options"])
    check_options(f"data={name}", loader, overrides)
    if keep is not None and not 0 < keep <= 1:
        raise EmgtorchError(
            f"data.keep is the fraction of a contraction to keep, above 0 and up to 1, not {keep}"
        )

    with record_warnings() as warnings, merge_file_warnings(), sample_store.storage_mode(on_disk):
        dataset = _with_protocol(loader(**settings | overrides), protocol)
        excluded = [as_label(label) for label in exclude or []]
        if excluded:
            dataset.require_labels()
        if missing := [label for label in excluded if label not in dataset.labels]:
            raise EmgtorchError(f"data.exclude names {missing}, but the classes are {dataset.labels}")
        for group in group_similar_labels(label for label in dataset.labels if label not in excluded):
            warn(f"the labels {group} are separate classes, but look like one; correct them in the files")
    trials = [trial for trial in dataset if trial.label not in excluded]
    if repetitions_used:
        trials = [trial for trial in trials if trial.repetition in repetitions_used]
    dataset = replace(dataset, trials=trials, warnings=warnings)
    if keep is None:
        return dataset
    return replace(dataset, protocol=replace(dataset.protocol, keep=keep)).trimmed()


def load_from_config(section: Mapping[str, Any]) -> Dataset:
    """Load the labelled data set of a config's `data` section, and apply its overrides of the protocol."""
    options = {key: value for key, value in section.items() if key != "protocol"}
    dataset = load_dataset(**options)
    dataset.require_labels()
    configured = section.get("protocol", {})
    changed = {
        name: configured[name]
        for name in ("layout", "set_aside", "untested", "calibration")
        if configured.get(name) is not None
    }
    return replace(dataset, protocol=replace(dataset.protocol, **changed))


def protocol_overrides(name: str, dataset: Dataset) -> dict[str, Any]:
    """Return the protocol settings in which a loaded data set differs from its file in conf/data."""
    configured = asdict(Protocol(**read_config("data", name).get("protocol", {})))
    return {
        key: to_json_types(value)
        for key, value in asdict(dataset.protocol).items()
        if value != configured[key]
    }
