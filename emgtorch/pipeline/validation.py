"""Telling the user what is wrong with training data."""

from emgtorch.errors import EmgtorchError, warn
from emgtorch.pipeline.feature_matrix import FeatureMatrix
from emgtorch.pipeline.front_end import FrontEnd


def _warn_of_dead_channels(front_end: FrontEnd, table: FeatureMatrix) -> None:
    lively = table.level.new_zeros(len(table.trials), table.level.shape[1]).index_add(
        0, table.trial, table.level
    )
    is_dead = (lively[table.trial.unique()] == 0).any(0).tolist()
    names = [(modality.name, name) for modality in front_end.modalities for name in modality.channels]
    for (modality, name), dead in zip(names, is_dead, strict=True):
        if dead:
            warn(f"the {modality} channel {name} is flat (dead or railed) in whole recordings")


def screen(front_end: FrontEnd, table: FeatureMatrix) -> None:
    """Warn of dead channels, and raise if there is nothing to learn a class or the targets from."""
    length_ms = front_end.windowing.length_ms
    if len(table.x) == 0 and all(1000 * trial.duration < length_ms + 1 for trial in table.trials):
        raise EmgtorchError(
            f"{table.trials[0].source} and every other recording is shorter than one window of "
            f"{length_ms:g} ms; lower window.length_ms"
        )
    _warn_of_dead_channels(front_end, table)
    if table.trials[0].targets:
        if len(table.x) < 2:
            raise EmgtorchError(
                f"{table.trials[0].source} and the others have no usable windows; see the warnings"
            )
        return
    left = {table.trials[k].label for k in table.trial.unique().tolist()}
    for trial in table.trials:
        if trial.label not in left:
            raise EmgtorchError(
                f"class {trial.label!r} has no usable window, as in {trial.source}; see the warnings"
            )
