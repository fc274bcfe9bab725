"""`FeatureSet`, a torch module that computes several features of the same windows, or a table of them."""

import copy
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

import torch
from torch import Tensor

from emgtorch.errors import merge_file_warnings, warn
from emgtorch.features.extractor import DEFAULT_FS, Extractor
from emgtorch.features.offsets import warn_about_window_offsets
from emgtorch.features.registry import Features, resolve_features
from emgtorch.functional.inputs import Signal, as_float
from emgtorch.kernels.autograd import is_transformed
from emgtorch.options.validation import Spec
from emgtorch.runtime.optional_imports import import_optional

if TYPE_CHECKING:
    import pandas as pd

    from emgtorch.feature_sets.sources import TableData
    from emgtorch.features.transformer import FeatureTransformer

RowUnit = Literal["window", "trial", "subject"]


def _has_readable_values(x: Tensor) -> bool:
    """Return whether the values of `x` can be read without disturbing a trace or a graph capture."""
    if torch.jit.is_tracing() or is_transformed(x) or x.is_meta or type(x) is not Tensor:
        return False
    return not (x.is_cuda and torch.cuda.is_current_stream_capturing())


class FeatureSet(Extractor):
    """Compute features of windows: (..., channels, time) -> (..., n_features).

    The output is differentiable. Its columns are ordered by feature, then by channel, then by component.

    The first call warns if a DC offset dominates a feature, or if a feature depends on a sampling rate that
    was not given. Later calls, and compiled code, check neither.

    Args:
        features: A feature, or a list of them. Each is a name from `list_features()`,
            {name: {option: value}}, another `FeatureSet`, or your own function or `nn.Module`. That maps
            (windows, channels, time) to (windows, channels) or (windows, channels, k), or for the whole
            window to (windows,) or (windows, k). Every named feature also accepts `log: True`, for the
            logarithm of its magnitude.
        fs: The sampling rate in Hz. Without it, `table` takes the data's, and a call assumes 1000.

    Attributes:
        submodules: The features that are modules, in order. They are registered, so `parameters`,
            `state_dict` and `to` include them.

    Example:
        >>> import emgtorch, torch
        >>> features = emgtorch.FeatureSet(["rms", {"ar": {"order": 2}}], fs=1000.0)
        >>> features(torch.randn(5, 1, 200)).shape
        torch.Size([5, 3])
        >>> features.names(["biceps"])
        ['biceps:rms', 'biceps:ar.1', 'biceps:ar.2']
    """

    def __init__(self, features: Features, fs: float | None = None) -> None:
        choices = resolve_features(features)
        super().__init__(choices, DEFAULT_FS if fs is None else fs)
        self._is_fs_given = fs is not None
        self._is_checked = False
        # The modules that were constructed with the sampling rate, and so cannot follow the data's.
        self._built_for_fs = [
            label
            for label, given, built in zip(self.labels, choices, self.choices, strict=True)
            if given.uses_fs and built.module is not None
        ]

    if TYPE_CHECKING:  # `nn.Module` types its call as returning `Any`.

        def __call__(self, windows: Signal) -> Tensor:
            """Compute the features of windows (..., channels, time), as `forward` does."""

    def _warn_about_default_fs(self) -> None:
        """Warn if the sampling rate was not given, and a feature depends on it."""
        labelled = zip(self.labels, self.choices, strict=True)
        dependent = [label for label, choice in labelled if choice.uses_fs or label in self._built_for_fs]
        if dependent and not self._is_fs_given:
            warn(
                f"the sampling rate affects {', '.join(dependent)}, and {DEFAULT_FS:g} Hz is assumed; "
                "give the FeatureSet fs, in Hz"
            )

    def forward(self, windows: Signal) -> Tensor:
        """Compute the features of each window.

        Args:
            windows: A tensor or array of shape (..., channels, time).

        Returns:
            The features, (..., n_features). A channel with a non-finite sample gives NaN in its columns.
        """
        values = super().forward(windows)
        # Compiled code must not read the flag, as a change of it would cause a recompilation.
        if torch.compiler.is_compiling() or self._is_checked:
            return values
        x = windows if isinstance(windows, Tensor) else as_float(windows)
        if x.numel() and _has_readable_values(x):
            self._is_checked = True
            self._warn_about_default_fs()
            warn_about_window_offsets(self, x)
        return values

    @overload
    def table(
        self,
        data: "TableData",
        window_ms: float = ...,
        step_ms: float = ...,
        by: RowUnit = ...,
        *,
        output: None = None,
        **options: Any,
    ) -> "pd.DataFrame": ...
    @overload
    def table(
        self,
        data: "TableData",
        window_ms: float = ...,
        step_ms: float = ...,
        by: RowUnit = ...,
        *,
        output: str | os.PathLike[str],
        **options: Any,
    ) -> None: ...
    def table(
        self,
        data: "TableData",
        window_ms: float = 250.0,
        step_ms: float = 250.0,
        by: RowUnit = "window",
        *,
        preprocess: Sequence[Spec] | Spec = (),
        trials: Spec | None = None,
        modality: str | None = None,
        device: str | torch.device = "auto",
        progress: bool = True,
        output: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        **options: Any,
    ) -> "pd.DataFrame | None":
        """Tabulate the features of recordings or of a data set, for pandas, R or SPSS.

        Args:
            data: A `Recording`, a file, or a list of those; a folder; a manifest; a `Dataset`; or the name of
                a public data set.
            window_ms: The window length in milliseconds.
            step_ms: The step between windows in milliseconds.
            by: "window" gives a row for each window. "trial" gives the mean over each trial's windows, and
                "subject" the mean over the windows of each subject and label.
            preprocess: Preprocessing steps, as for a `Decoder`, such as ["notch", "remove_offset"]. By
                default there are none, as in a call.
            trials: "contractions" makes a trial of each contraction that `find_contractions` detects.
                {"contractions": {"rise": 4}} passes it options. By default, a recording's trials follow its
                labels or events, and a recording with neither is one trial.
            modality: The only modality to use. By default all are used, and if there are several, each
                column's name starts with its modality.
            device: Where to compute. "auto" selects CUDA if it is available.
            progress: Whether to show the progress of the computation.
            output: A .parquet, .csv or .tex file to write instead of returning the table. Parquet and CSV are
                written in parts, so the table need not fit in memory.
            overwrite: Whether `output` may replace an existing file.
            **options: For recordings, arguments of `emgtorch.read`. For a folder, a manifest or a public data
                set, those of `emgtorch.load_dataset`, such as `pattern`, `root` and `subjects`.

        Returns:
            A `DataFrame`, or None with `output`. Its columns are subject, session, repetition, label, file,
            time, start_s and end_s, and then the features as `names` gives them. The times are the middle,
            start and end of the row, in seconds of the file. A trial's row also counts its windows. A
            subject's row has only subject, label, trials and windows before the features.

        Raises:
            EmgtorchError: If the data cannot be read, if its sampling rate is not `fs`, if its recordings
                have different channels, or if it holds no complete window.

        Example:
            >>> import emgtorch, torch
            >>> data = emgtorch.Dataset.from_arrays(torch.randn(4, 1, 1000), ["open", "close"] * 2, fs=1000.0)
            >>> table = emgtorch.FeatureSet(["rms", "mdf"]).table(data, by="subject")
            >>> list(table.columns)
            ['subject', 'label', 'trials', 'windows', 'ch1:rms', 'ch1:mdf']
            >>> table["windows"].tolist()
            [8, 8]
        """
        import pandas as pd  # pandas and the file readers load slowly.

        from emgtorch.feature_sets.settings import TableSettings
        from emgtorch.feature_sets.table import table_parts
        from emgtorch.filesystem.tables import write_table

        settings = TableSettings(
            features=self.choices,
            fs=self.fs if self._is_fs_given or self._built_for_fs else None,
            fixed_rate_features=self._built_for_fs,
            window_ms=window_ms,
            step_ms=step_ms,
            by=by,
            preprocess=preprocess,
            trials=trials,
            modality=modality,
            device=device,
            progress=progress,
        )
        path = None if output is None else Path(output).expanduser()
        parts = table_parts(data, settings, options, path)
        with merge_file_warnings():
            if path is None:
                return pd.concat(parts, ignore_index=True)
            write_table(parts, path, overwrite)
        return None

    def as_sklearn(self) -> "FeatureTransformer":
        """Wrap the features as a scikit-learn transformer.

        Returns:
            A transformer from arrays of shape (windows, channels, time) to (windows, n_features).

        Example:
            >>> import emgtorch, numpy as np
            >>> transformer = emgtorch.FeatureSet(["rms", "wl"]).as_sklearn()
            >>> transformer.fit_transform(np.ones((5, 3, 200))).shape
            (5, 6)
        """
        import_optional("sklearn", "sklearn")
        from emgtorch.features.transformer import FeatureTransformer

        self._warn_about_default_fs()
        return FeatureTransformer([copy.deepcopy(self).eval()] if self.submodules else self.specs, self.fs)
