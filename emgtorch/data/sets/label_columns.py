"""Sharing the label column that was found in some files of a data set with those in which it was not.

In a file of one class, such as rest, that column is constant, and looks like a dead electrode.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from emgtorch.data.channel_screening import ChannelType, classify_channel
from emgtorch.data.provenance import Decision
from emgtorch.data.recording import Recording
from emgtorch.data.sets.blocks import Block, Files
from emgtorch.data.sets.listings import ListingReader
from emgtorch.errors import EmgtorchError


def _label_decisions(blocks: Iterable[Block]) -> Iterator[Decision]:
    """Yield each block's decision that one column holds its labels."""
    for block in (block for block in blocks if block.has_sample_labels):
        for decision in block.trial.main.provenance:
            if decision.option == "label_column" and len(decision.channels) == 1:
                yield decision


def commonest_label_column(blocks: Iterable[Block]) -> str | None:
    """Return the name of the column that gave the labels of the most blocks, if any did."""
    counts = Counter(decision.channels[0] for decision in _label_decisions(blocks))
    return counts.most_common(1)[0][0] if counts else None


def _with_labels(block: Block, column: Recording) -> Block:
    """Take a channel as a block's labels, and no longer as a signal, unless its values are no labels."""
    (name,) = column.channels
    values = np.asarray(column.signal[0].cpu().double().numpy())
    if classify_channel(values) not in (ChannelType.CONSTANT, ChannelType.LABELS):
        return block
    modality, recording = next(iter(block.trial.signals.items()))
    if name in recording.channels:
        recording = recording.without([recording.channels.index(name)])
    provenance = [
        decision._replace(channels=tuple(other for other in decision.channels if other != name))
        for decision in recording.provenance
        if decision.channels != (name,)
    ]
    provenance.append(
        Decision("channel type", "the labels", "inferred", "the other files", "label_column", (name,))
    )
    labelled = replace(recording, labels=values, provenance=provenance)
    return Block.from_trial(replace(block.trial, signals={**block.trial.signals, modality: labelled}))


def share_label_column(
    blocks: Mapping[Files, list[Block]], reader: ListingReader
) -> dict[Files, list[Block]]:
    """Give the blocks without labels the label column of the others.

    Args:
        blocks: The blocks of the files that need labels of their own.
        reader: The reader that read them.

    Returns:
        The new blocks of the files that lacked labels, and have that column.
    """
    name = commonest_label_column(block for file_blocks in blocks.values() for block in file_blocks)
    if name is None:
        return {}
    column_reader = replace(
        reader, options=reader.options | {"channels": [name], "channel_names": None}, modalities={}
    )
    shared = {}
    for files, file_blocks in blocks.items():
        if all(block.runs is not None for block in file_blocks):
            continue
        with suppress(EmgtorchError):  # It has no such column, so it stays unlabelled.
            recordings = [block.trial.main for block in file_blocks]
            if not all((recording.unscreened or recording).matching(name) for recording in recordings):
                # A selection of channels has discarded the column.
                recordings = [trial.main for trial in column_reader(dict(files))]
            shared[files] = [
                _with_labels(block, recording.pick(name)) if block.runs is None else block
                for block, recording in zip(file_blocks, recordings, strict=True)
            ]
    return shared
