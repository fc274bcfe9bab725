"""Recordings of everyday activity, in which a detector of gestures should find nothing."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

from emgtorch.data.recording import Recording

_TESTED_SHARE = 1 / 3


class Background(NamedTuple):
    """Some recordings are learnt from, and false events are counted on the others."""

    training: Sequence[Recording] = ()
    test: Sequence[Recording] = ()

    @classmethod
    def divided(cls, recordings: Sequence[Recording]) -> "Background":
        """The last third of the recordings is tested. With fewer than three, the last third of each is."""
        if tested := int(len(recordings) * _TESTED_SHARE):
            return cls(recordings[:-tested], recordings[-tested:])
        cuts = [(own, own.duration * (1 - _TESTED_SHARE)) for own in recordings]
        return cls(
            [own.between(0, cut) for own, cut in cuts], [own.between(cut, own.duration) for own, cut in cuts]
        )


def people_of(recordings: Sequence[Recording]) -> list[int]:
    """Each recording's person, as an index.

    If the files lie in several folders, each folder is a person. Otherwise each recording is.
    """
    folders = [PurePath(recording.source).parent for recording in recordings]
    distinct = list(dict.fromkeys(folders))
    return [distinct.index(folder) for folder in folders] if len(distinct) > 1 else list(range(len(folders)))
