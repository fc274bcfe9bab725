"""Opening the data of a feature table: recordings, a folder, a manifest, a `Dataset` or a public data set."""

import functools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from emgtorch.data.dataset import Dataset
from emgtorch.data.labels import NO_LABEL
from emgtorch.data.loading import DatasetOptions, load_dataset
from emgtorch.data.readers.base import MissingSamplingRateError
from emgtorch.data.reading import read, single_file_mode
from emgtorch.data.recording import Recording
from emgtorch.data.sets.file_lists import MANIFEST, is_manifest
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError
from emgtorch.options.configs import config_names
from emgtorch.options.validation import get_parameters, unknown_name_error

_T = TypeVar("_T")
_Item = Recording | str | os.PathLike[str]
TableData = Dataset | _Item | Sequence[_Item]
"""A data set, a folder, a manifest or a public data set's name; or one or more recordings or their files."""

_LARGE_FILE_BYTES = 1 << 25  # The samples of a larger file stay on disk.
_EXCERPT_SUFFIX = re.compile(r"( at \S+ s)+$")  # `Trial.excerpt` appends it to a recording's source.


class Source(NamedTuple):
    """The data of a table, as groups of trials that are opened in turn.

    Attributes:
        groups: For each recording, or each subject of a data set, a function that returns its trials.
        dataset: The data set, or None for loose recordings. Each of those is one unlabelled trial of subject
            "1", and keeps its events and the labels of its samples.
    """

    groups: Sequence[Callable[[], list[Trial]]]
    dataset: Dataset | None


def _is_recording(item: _Item, root: str | Path | None = None) -> bool:
    """Return whether an item is a recording or its file. A path that is missing is left to `read`."""
    if isinstance(item, Recording):
        return True
    path = Path(item).expanduser()
    if path.is_file():
        return not is_manifest(path, root)
    return not path.is_dir() and str(item) not in config_names("data")


def names_recordings(items: Sequence[_Item], root: str | Path | None) -> bool:
    """Return whether the items are loose recordings, rather than a data set or a manifest of `root`."""
    return all(_is_recording(item, root) for item in items)


def _with_fallback_rate(load: Callable[..., _T], options: Mapping[str, Any], fs: float | None) -> _T:
    """Call `load` with the options, and again with `fs` if a file states no sampling rate."""
    try:
        return load(**options)
    except MissingSamplingRateError:
        if fs is None:
            raise
        return load(**{**options, "fs": fs})


def _read_trial(item: _Item, options: Mapping[str, Any], fs: float | None) -> list[Trial]:
    """Read a recording as one unlabelled trial. A large file's samples stay on disk."""
    if isinstance(item, Recording):
        recording = read(item, **options) if options else item
    else:
        path = Path(item).expanduser()
        with single_file_mode(on_disk=path.is_file() and path.stat().st_size > _LARGE_FILE_BYTES):
            recording = _with_fallback_rate(functools.partial(read, path), options, fs)
    recording = replace(recording, signal=recording.signal.float())
    return [Trial({"emg": recording}, NO_LABEL, subject="1", repetition=1)]


def _load_folder(root: Path, options: Mapping[str, Any], fs: float | None) -> Dataset:
    """Load a folder. The arguments that only `read` has are passed on to it."""
    reading_names = get_parameters(read).keys() - DatasetOptions.__annotations__.keys()
    settings = {name: value for name, value in options.items() if name not in reading_names}
    if reading := {name: value for name, value in options.items() if name in reading_names}:
        settings["reading"] = dict(options.get("reading") or {}) | reading
    return _with_fallback_rate(functools.partial(load_dataset, "folder", root=root), settings, fs)


def _load(item: str | os.PathLike[str], options: Mapping[str, Any], fs: float | None) -> Dataset:
    """Load the data set that a manifest, a folder or a name stands for."""
    path = Path(item).expanduser()
    has_layout = bool(options.get("pattern") or options.get("manifest")) or (path / MANIFEST).is_file()
    if str(item) in config_names("data") and not (path.is_dir() and has_layout):
        local_copy: dict[str, Any] = {"root": path} if path.is_dir() else {}
        return load_dataset(str(item), **local_copy | dict(options))
    if "root" in options and not path.is_file():
        raise EmgtorchError(f"root is the folder of a public data set, and {item} is not one; leave root out")
    if path.is_file():
        if has_layout:
            raise EmgtorchError(f"{item} is a manifest, so it takes no pattern and no other manifest")
        settings = {name: value for name, value in options.items() if name != "root"}
        root, manifest = (
            (Path(options["root"]), path.resolve()) if "root" in options else (path.parent, path.name)
        )
        return _load_folder(root, settings | {"manifest": manifest}, fs)
    if has_layout:
        return _load_folder(path, options, fs)
    if any(path.glob("sub-*/**/*_emg.[be]df")):
        return load_dataset("bids", root=path, **options)
    raise EmgtorchError(
        f'{item} has no {MANIFEST}, so give a pattern such as "S{{subject}}/{{label}}_{{repetition}}.csv"; '
        "`emgtorch inspect` proposes one. For a public data set, give its name, and this folder as root"
    )


def _dataset_source(dataset: Dataset) -> Source:
    """Group the trials of a data set by subject, keeping their order."""
    dataset = dataset.trimmed()
    groups = [list(trials) for _, trials in groupby(dataset, lambda trial: trial.subject)]
    return Source([trials.copy for trials in groups], dataset)


def open_source(data: TableData, options: Mapping[str, Any], fs: float | None) -> Source:
    """Load a data set, or prepare to read recordings one at a time.

    Args:
        data: The data, as `FeatureSet.table` takes it.
        options: Arguments of `read` for recordings, or else of `load_dataset`.
        fs: The sampling rate of files that state none, if it is known.

    Returns:
        The groups of trials.
    """
    if isinstance(data, Dataset):
        if options:
            raise EmgtorchError(
                f"{min(options)} is no option of a table of a Dataset, which is already loaded"
            )
        return _dataset_source(data)
    items: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not items or not all(isinstance(item, Recording | str | os.PathLike) for item in items):
        raise EmgtorchError(
            f"a table needs recordings, files, a folder or a data set, not {data!r:.40}; "
            "wrap an array as emgtorch.Recording(signal, fs)"
        )
    if names_recordings(items, options.get("root")):
        for item in items:
            if not isinstance(item, Recording) and not Path(item).expanduser().exists():
                raise EmgtorchError(f"{item}: there is no such file, folder or public data set")
        accepted = get_parameters(read).keys() - {"source"}
        for name in sorted(options.keys() - accepted):
            if name in DatasetOptions.__annotations__:
                raise EmgtorchError(f"{name} applies to a folder or a data set, and not to single recordings")
            raise unknown_name_error("option of a table", name, accepted)
        return Source([functools.partial(_read_trial, item, options, fs) for item in items], None)
    if len(items) > 1:
        whole = next(item for item in items if not _is_recording(item, options.get("root")))
        raise EmgtorchError(f"{whole} is a folder, a manifest or a data set, so it must be the only input")
    return _dataset_source(_load(items[0], options, fs))


def check_not_input(output: Path, data: TableData, source: Source, options: Mapping[str, Any]) -> None:
    """Raise if `output` is one of the recordings or the manifest that a table is computed from."""
    if not output.exists():
        return
    items = data if isinstance(data, list | tuple) else [data]
    names = {str(getattr(item, "source", item)) for item in items if not isinstance(item, Dataset)}
    names |= {os.path.join(name, options.get("manifest") or MANIFEST) for name in names}
    for trial in source.dataset or ():
        recordings = [*trial.signals.values(), *filter(None, [trial.targets])]
        names |= {_EXCERPT_SUFFIX.sub("", recording.source) for recording in recordings}
    paths = map(os.path.expanduser, names)
    if any(os.path.isfile(path) and output.samefile(path) for path in paths):
        raise EmgtorchError(f"{output} is also an input, and is never replaced; choose another name")
