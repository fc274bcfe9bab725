"""`emgtorch features`: compute features over sliding windows, and write them as a table."""

import pickle
import tempfile
from argparse import Namespace
from collections.abc import Iterable, Iterator

import pandas as pd

from emgtorch.cli.arguments import check_outputs, output_table, parse_specs, reading_options
from emgtorch.errors import EmgtorchError, merge_file_warnings
from emgtorch.feature_sets.settings import TableSettings
from emgtorch.feature_sets.sources import names_recordings
from emgtorch.feature_sets.table import table_parts
from emgtorch.features.definition import FEATURES, GROUPS
from emgtorch.features.registry import resolve_features
from emgtorch.features.user import USER_FEATURES
from emgtorch.runtime.terminal import show_table


def _show_feature_list() -> None:
    """Print the available features, the feature groups and LibEMG's names for them."""
    rows = [
        [
            name,
            ", ".join(f"{option}={default}" for option, default in feature.defaults.items()),
            feature.definition,
        ]
        for name, feature in [*sorted(FEATURES.items()), *sorted(USER_FEATURES.items())]
    ]
    show_table(["feature", "options", "definition"], rows)
    show_table(
        ["group", "members"],
        [
            [name, ", ".join(member.name for member in resolve_features(name))]
            for name in GROUPS
            if not name.isupper()
        ],
    )
    print("LibEMG's names:", " ".join(sorted(name for name in GROUPS if name.isupper())))


def _with_file_columns(parts: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Identify the windows of loose files by file and times alone, and by label if any file has labels.

    That is known only after the last file, so the parts wait in a nameless temporary file until then.
    """
    has_labels = False
    n_parts = 0
    with tempfile.TemporaryFile() as spool:
        for part in parts:
            has_labels |= bool(part["label"].notna().any())
            n_parts += 1
            pickle.dump(part, spool)
        spool.seek(0)
        for _ in range(n_parts):
            part = pickle.load(spool).drop(columns=["subject", "session", "repetition", "time"])
            labels = part.pop("label").fillna("")
            if has_labels:
                part.insert(part.columns.get_loc("end_s") + 1, "label", labels)
            yield part


@merge_file_warnings()
def run(options: Namespace) -> None:
    """Write the features of the data as one table, or list the available features."""
    if options.list:
        _show_feature_list()
        return
    if not options.files:
        raise EmgtorchError("name files, a folder or a data set, or add --list to see the features")
    check_outputs(options)
    settings = TableSettings(
        features=parse_specs(options.features),
        window_ms=options.window_ms,
        step_ms=options.step_ms,
        by=options.by or "window",
        preprocess=parse_specs(options.preprocess),
        trials=options.trials and parse_specs(options.trials),
        device=options.device,
    )
    layout = {name: value for name in ("pattern", "root") if (value := getattr(options, name)) is not None}
    parts = table_parts(options.files, settings, reading_options(options) | layout, options.output)
    if options.by is None and options.trials is None and names_recordings(options.files, options.root):
        output_table(_with_file_columns(parts), options)
    else:
        output_table(parts, options, n_key_columns=2 if options.by == "subject" else 6)
