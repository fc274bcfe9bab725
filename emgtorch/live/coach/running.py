"""Feeding a coaching session from live sources, and telling its window what to show."""

import math

import numpy as np

from emgtorch.live import clock
from emgtorch.live.channel_map import ChannelMap
from emgtorch.live.coach.session import CoachingSession
from emgtorch.live.group import SourceGroup
from emgtorch.live.screen.link import Screen
from emgtorch.live.screen.scenes import CoachScene, Motion
from emgtorch.report.figures import style

_SCENE_S = 0.02


def _cue(session: CoachingSession, group: SourceGroup) -> str:
    if group.aligner.finished:
        return "The signal has ended"
    if not session.detector.calibrated:
        return "Relax"
    if session.cue is None:
        return "All recorded: try any motion"
    motion, repetition = session.cue
    verb = "Hold, then relax" if session.detector.active else "Make"
    return f"{verb}: {motion}  ({repetition} of {session.repetitions})"


def scene_of(session: CoachingSession, group: SourceGroup) -> CoachScene:
    """What to draw now."""
    cepstra, decision = session.present() or (None, None)
    level = f"IEMG at {session.detector.level:.1f} times the threshold"
    motions = []
    for k, motion in enumerate(session.motions):
        cloud = session.clouds.get(motion)
        motions.append(Motion(str(motion), style(k)["color"], None if cloud is None else cloud[..., :2]))
    overlap = ""
    if session.closest:
        first, second, share = session.closest
        overlap = f"Most overlap: {first} and {second} ({100 * share:.2g}%)"
    return CoachScene(
        cue=_cue(session, group),
        status=group.problem or f"Decision: {'none' if decision is None else decision}     {level}",
        channels=session.channels,
        present=None if cepstra is None else cepstra[:, :2],
        revision=session.revision,
        motions=motions,
        overlap=overlap,
    )


def coach(session: CoachingSession, group: SourceGroup, channel_map: ChannelMap, screen: Screen) -> None:
    """Run until the window is closed."""
    shown = -math.inf
    while screen.is_open:
        for button in screen.clicks():
            session.record_again(session.motions[button])
        group.poll()
        if not group.is_sound:
            session.detector.abandon()
        for block in group.aligner.blocks():
            signal = channel_map(block.signals[0])
            session.push(signal if group.is_sound else np.full_like(signal, np.nan))
        if clock.now() - shown >= _SCENE_S:
            shown = clock.now()
            screen.show(scene_of(session, group))
