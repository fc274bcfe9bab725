"""Printing how one or many files were read: each decision, its basis, and the option that overrides it."""

import shutil
from collections.abc import Iterable, Sequence

from emgtorch.data.provenance import Decision, tabulate_decisions
from emgtorch.data.recording import Recording
from emgtorch.errors import leading_file
from emgtorch.runtime.text_layout import wrap

_INDENT = "  "
_MIN_TEXT_WIDTH = 20
_EEG_ADVICE = (
    'To train on the EEG too, add "data.modalities={emg: null, eeg: null}"\nand model.modalities=all.'
)


def _join_channels(decisions: Iterable[Decision]) -> list[Decision]:
    """Make one decision of those that are the same for several channels."""
    channels: dict[tuple[Decision, bool], dict[str, None]] = {}
    for decision in decisions:
        key = decision._replace(channels=()), bool(decision.channels)
        channels.setdefault(key, {}).update(dict.fromkeys(decision.channels))
    return [decision._replace(channels=tuple(names)) for (decision, _), names in channels.items()]


def _print_rows(rows: Sequence[Sequence[str]]) -> None:
    """Print each row of `tabulate_decisions` as a sentence. In 80 columns, a table would wrap every cell."""
    count_width = max(len("".join(row[3:])) for row in rows)
    for outcome, reason, option, *count in rows:
        margin = _INDENT + (f"{count[0]:>{count_width}}: " if count else "")
        sentence = f"{outcome}, {reason}" + (f" ({option})" if option else "")
        # Channel names come from the files, and may hold control characters.
        sentence = "".join(character if character.isprintable() else " " for character in sentence)
        width = shutil.get_terminal_size().columns - len(margin + _INDENT)
        lines = wrap(sentence, max(width, _MIN_TEXT_WIDTH))
        print(margin + f"\n{' ' * len(margin)}{_INDENT}".join(lines))


def show_decisions(recordings: Sequence[Recording]) -> None:
    """Print the record of decisions, with a count of files if the recordings come from several."""
    by_file: dict[str, dict[Decision, None]] = {}
    for recording in recordings:
        record = by_file.setdefault(leading_file(recording.source) or recording.source, {})
        record.update(dict.fromkeys(recording.provenance))
    _, rows = tabulate_decisions([_join_channels(record) for record in by_file.values()])
    if rows:
        print("Decisions in reading, with the setting that overrides each:")
        _print_rows(rows)
    values = {decision.value for record in by_file.values() for decision in record}
    is_eeg_used = any("eeg" in recording.channel_types for recording in recordings)
    if {"EMG", "EEG"} <= values and not is_eeg_used:
        print(_EEG_ADVICE)
