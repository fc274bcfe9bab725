"""Testing a later session as a user meets it: one unbroken stream, after a short recording at most."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from emgtorch.data.protocol import Protocol
from emgtorch.data.recording import Recording, natural_order
from emgtorch.data.repetitions import repetition_ranks
from emgtorch.data.trial import Trial
from emgtorch.errors import EmgtorchError, EmgtorchWarning
from emgtorch.evaluation.plan import AdaptationMode
from emgtorch.heads.base import NOT_ADAPTIVE, Adaptation
from emgtorch.models.decoder import Decoder
from emgtorch.tasks.predictions import Predictions


class HeldOutSession(NamedTuple):
    """One session's test trials, in a shuffled order so that the order of cues tells nothing."""

    name: str
    set_aside: list[Trial]
    tested: list[Trial]


class Streamed(NamedTuple):
    """A session under one way of adapting."""

    predictions: Predictions
    found: Adaptation | None


def sessions_of(
    trials: Sequence[Trial], protocol: Protocol, adapt: AdaptationMode, seed: int
) -> list[HeldOutSession]:
    """Each session's first repetition of each class is set aside, if the protocol or the way asks."""
    sets_aside = protocol.set_aside or adapt in ("unlabelled", "labelled")
    generator = np.random.default_rng(seed)
    sessions = []
    for name in natural_order(trial.session for trial in trials):
        present = [trial for trial in trials if trial.session == name]
        is_first = dict(zip(present, (rank == 0 for rank in repetition_ranks(present)), strict=True))
        shuffled = [present[k] for k in generator.permutation(len(present))]
        set_aside = [trial for trial in shuffled if sets_aside and is_first[trial]]
        tested = [t for t in shuffled if t not in set_aside and t.repetition not in (protocol.untested or [])]
        if not tested:
            raise EmgtorchError(
                f"subject {present[0].subject}: session {name} has one test repetition of each class, "
                "and adapting "
                "sets that aside; use adapt=stream, or test on more repetitions"
            )
        sessions.append(HeldOutSession(name, set_aside, tested))
    return sessions


def ways_to_compare(
    decoder: Decoder, sessions: Sequence[HeldOutSession], adapt: AdaptationMode
) -> list[AdaptationMode]:
    """The way asked for, and beside it each other that the model and the sessions allow."""
    if adapt == "none":
        return ["none"]
    adapts = decoder.fitted.head.adapts
    if adapt != "labelled" and not adapts:
        raise EmgtorchError(f"{NOT_ADAPTIVE}, or use adapt=labelled")
    has_recording = bool(sessions[0].set_aside)
    allowed: dict[AdaptationMode, bool] = {
        "none": True,
        "stream": adapts,
        "unlabelled": adapts and has_recording,
        "labelled": has_recording,
    }
    return [way for way, is_allowed in allowed.items() if is_allowed]


def _joined(decoder: Decoder, trials: Sequence[Trial]) -> dict[str, Recording]:
    signals = {}
    for modality in decoder.fitted.front_end.modalities:
        samples = torch.cat([modality.accept(trial.held(modality.name)) for trial in trials], 1)
        signals[modality.name] = Recording(samples, modality.fs, modality.channels, modality.units)
    return signals


def _adapted(decoder: Decoder, session: HeldOutSession, way: AdaptationMode) -> Decoder:
    with warnings.catch_warnings(action="ignore", category=EmgtorchWarning):  # the report says what it found
        if way == "unlabelled":
            return decoder.adapt([_joined(decoder, session.set_aside)])
        if way == "labelled":
            signals = [_joined(decoder, [trial]) for trial in session.set_aside]
            return decoder.adapt(signals, [trial.label for trial in session.set_aside])
    return decoder


def stream_session(
    decoder: Decoder, session: HeldOutSession, way: AdaptationMode, numbers: dict[Trial, int]
) -> Streamed:
    """Only windows inside one trial count. `numbers` gives each trial's index in the predictions."""
    adapted = _adapted(decoder, session, way)
    signals = _joined(decoder, session.tested)
    if way == "stream":
        stream = adapted.stream(adapt=True)
        decisions, found = stream.push(signals), stream.adaptation
    else:
        decisions, found = adapted.predict(signals), adapted.adaptation

    front_end = decoder.fitted.front_end
    main = front_end.modalities[0]
    lengths = np.array([trial.held(main.name).signal.shape[1] for trial in session.tested])
    ends = lengths.cumsum()
    firsts = np.array([front_end.windowing.start(k, main.fs) for k in range(len(decisions.times))])
    owners = np.searchsorted(ends, firsts, "right")
    inside = firsts + front_end.windowing.length(main.fs) <= ends[owners]
    owners, elapsed = owners[inside], decisions.times[inside]
    outputs = torch.from_numpy(decisions.probabilities[inside])
    predictions = Predictions(
        truth=torch.tensor([decoder.labels.index(trial.label) for trial in session.tested])[owners],
        outputs=outputs,
        trial=torch.tensor([numbers[trial] for trial in session.tested])[owners],
        time=torch.from_numpy(elapsed - (ends - lengths)[owners] / main.fs),
        elapsed=torch.from_numpy(elapsed),
        amplitude=torch.zeros(len(outputs)),
        faulty=outputs[:, 0].isnan(),
    )
    return Streamed(predictions, found)
