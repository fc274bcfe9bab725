"""Telling the user what is wrong with training data, and leaving out what cannot be used."""

import warnings
from collections import Counter
from collections.abc import Sequence

from emgtorch.data.dataset import Trial
from emgtorch.decoder.front_end import Extracted, FrontEnd
from emgtorch.errors import EmgtorchError, EmgtorchWarning


def _warn(message: str) -> None:
    warnings.warn(message, EmgtorchWarning, stacklevel=3)


def finite_windows(extracted: Extracted) -> Extracted:
    """The windows with no NaN or infinity."""
    finite = extracted.x.isfinite().all(1)
    return Extracted(*(field[finite] for field in extracted))


def screen(front_end: FrontEnd, trials: Sequence[Trial], extracted: Extracted) -> Extracted:
    """The finite windows. Warns of dead channels, short recordings and dropped windows."""
    for modality in front_end.modalities:
        dead: Counter[str] = Counter()
        for trial in trials:
            recording = trial.signals[modality.name]
            flat = recording.signal.amax(1) == recording.signal.amin(1)
            dead.update(
                name for name, is_flat in zip(recording.channels, flat.tolist(), strict=True) if is_flat
            )
        for name in dead:
            _warn(f"the {modality.name} channel {name} is flat (dead or railed) in whole recordings")

    length = f"one window of {front_end.windowing.length_ms:g} ms"
    counts = extracted.trial.bincount(minlength=len(trials)).tolist()
    if short := [trial.source for trial, count in zip(trials, counts, strict=True) if count == 0]:
        if len(short) == len(trials):
            raise EmgtorchError(
                f"{short[0]} and every other recording is shorter than {length}; lower window.length_ms"
            )
        _warn(f"{len(short)} recordings are shorter than {length}, and are left out: {', '.join(short[:5])}")

    finite = extracted.x.isfinite().all(1)
    if not finite.all():
        first = trials[int(extracted.trial[~finite][0])].source
        _warn(
            f"dropped {int((~finite).sum())} of {len(finite)} windows that hold NaN or infinity, "
            f"first in {first}"
        )
        extracted = finite_windows(extracted)
    left = {trials[k].label for k in extracted.trial.unique().tolist()}
    for trial in trials:
        if trial.label not in left:
            raise EmgtorchError(
                f"class {trial.label!r} has no usable window, as in {trial.source}; see the warnings"
            )
    return extracted
