"""`emgtorch record`."""

import math
import queue
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress

from emgtorch.cli.sources import named_sources
from emgtorch.errors import EmgtorchError
from emgtorch.live import clock
from emgtorch.live.channel_map import ChannelMap, mapped
from emgtorch.live.group import SourceGroup, open_sources
from emgtorch.live.recorder import Recorder, new_take
from emgtorch.live.sources.base import Source
from emgtorch.live.sources.lsl import LSLMarkers, LSLSource
from emgtorch.options import positive
from emgtorch.ownership import OwnedFolder
from emgtorch.report.tables import as_cell
from emgtorch.terminal import say

Markers = Callable[[], list[tuple[float, str]]]
_WRITE_S = 0.05
_OVERTIME_S = 2.0  # past the duration, for a source that lags or is out


def _typed_markers() -> Markers:
    typed = queue.SimpleQueue[tuple[float, str]]()

    def listen() -> None:
        # Unbuffered, since a buffer's lock would be held at exit.
        with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as keyboard:
            for line in keyboard:
                typed.put((clock.now(), line.decode(sys.stdin.encoding, "replace").strip()))

    threading.Thread(target=listen, daemon=True).start()
    return lambda: [typed.get() for _ in range(typed.qsize())]


def _other_markers(options: Namespace, sources: Sequence[Source]) -> list[Markers]:
    """Those that do not come with the samples."""
    found: list[Markers] = []
    has_lsl = any(isinstance(source, LSLSource) for source in sources)
    if options.markers or (has_lsl and options.markers is None):
        streams = LSLMarkers(options.markers)
        found.append(lambda: streams.markers(say))
        if streams.names:
            say(f"taking markers from {', '.join(streams.names)}")
    if sys.stdin.isatty() and not options.replay:
        say("a line that you type is a marker, and an empty one ends it")
        found.append(_typed_markers())
    return found


def _modalities(options: Namespace, sources: Sequence[Source]) -> list[str]:
    """A single source needs no name."""
    if len(sources) == 1 and not options.modalities:
        return [""]
    names = options.modalities or [own.kind if isinstance(own, LSLSource) else "emg" for own in sources]
    if not len(set(names)) == len(names) == len(sources):
        raise EmgtorchError(f"give each of the {len(sources)} sources a name of its own with --modalities")
    return names


def _record(
    group: SourceGroup,
    channel_maps: Sequence[ChannelMap],
    recorder: Recorder,
    markers: list[Markers],
    duration: float,
) -> None:
    aligner, problem = group.aligner, ""
    deadline = clock.now() + duration + _OVERTIME_S if group.has_devices else math.inf
    half_sample_s = 0.5 / group.descriptions[0].fs
    while not aligner.finished and aligner.given_s < duration - half_sample_s and clock.now() < deadline:
        if group.can_fall_behind:
            time.sleep(_WRITE_S)
        group.poll()
        for block in aligner.blocks(duration):
            recorder.add(mapped(block, channel_maps))
        if aligner.has_started:
            for when, text in (marker for take in markers for marker in take()):
                recorder.mark(aligner.seconds_at(when), text)
        if group.problem and group.problem != problem:
            recorder.note(aligner.given_s, group.problem)
        problem = group.problem


def run(options: Namespace) -> None:
    """Add one take to the folder. Ctrl-C ends it."""
    duration = math.inf if options.duration is None else options.duration
    if duration != math.inf:
        positive(duration=duration)
    fields = {name: getattr(options, name) or "" for name in ("subject", "session", "label")}
    for text in *fields.values(), *(options.modalities or []):
        if as_cell(text) != text:
            raise EmgtorchError(
                f"a spreadsheet would run {text!r} as a formula; start it with a letter or digit"
            )
    if options.replay and options.markers:
        raise EmgtorchError("a replay has its own markers; leave --markers out")
    sources = named_sources(options)
    with open_sources(sources, say) as group:
        first, *others = group.descriptions
        channel_maps = [
            ChannelMap.picking(first, options.channels),
            *(ChannelMap.picking(other, None) for other in others),
        ]
        modalities = _modalities(options, sources)
        markers = [group.markers, *_other_markers(options, sources)]
        with OwnedFolder(options.folder, "recorder", "choose another folder") as folder:
            take = new_take(
                folder, modalities, fields, [channel_map.description for channel_map in channel_maps]
            )
            with take as recorder, suppress(KeyboardInterrupt):
                say(f"recording {', '.join(map(str, sources))}; Ctrl-C ends it")
                _record(group, channel_maps, recorder, markers, duration)
    if recorder.seconds == 0:
        raise EmgtorchError("no samples came, so nothing was saved")
    say(f"wrote {recorder.seconds:.1f} s to {', '.join(map(str, recorder.paths))}")
    if not fields["label"] and not recorder.has_markers:
        say("it has no markers or --label; to train on its class, fill in its label in manifest.csv")
