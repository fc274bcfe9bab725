"""The coach's window: c1 against c2 for each channel, under the cue and the decision."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.lines import Line2D
from matplotlib.widgets import Button

from emgtorch.errors import EmgtorchError
from emgtorch.live.coaching import Session
from emgtorch.live.sources import Source
from emgtorch.report.figures import as_text, draw_cloud, style

_FRAME_MS = 20  # the pause between frames
_EMPTY_VIEW = np.array([[-1, -1], [2, 1]])


class CoachWindow:
    """Only the moving parts are drawn in each frame. The clouds are drawn when a recording changes them."""

    def __init__(self, session: Session, source: Source, rows: Sequence[int]) -> None:
        self.session, self.source, self.rows, self.notice = session, source, list(rows), ""
        self.figure = plt.figure("emgtorch coach", figsize=(12, 7.2))
        if self.figure.canvas.required_interactive_framework is None:
            raise EmgtorchError(
                "the coach needs a screen and Tk; on Debian or Ubuntu run: apt install python3-tk"
            )
        count = len(session.channels)
        columns = count if count < 4 else math.ceil(math.sqrt(count * 1.8)) if count > 4 else 2
        grid = self.figure.add_gridspec(
            math.ceil(count / columns),
            columns,
            left=0.07,
            right=0.8,
            top=0.78,
            bottom=0.08,
            hspace=0.45,
            wspace=0.38,
        )
        self.axes = [self.figure.add_subplot(grid[k]) for k in range(count)]
        self.points = []
        for axes, name in zip(self.axes, session.channels, strict=True):
            axes.set(title=as_text(name), xlabel="c1", ylabel="c2")
            self.points += axes.plot(
                [], [], "*", color="black", markeredgecolor="white", markersize=20, animated=True
            )
        self.cue = self.figure.text(0.07, 0.93, "", size=22, weight="bold", animated=True)
        self.decision = self.figure.text(0.07, 0.88, "", size=15, animated=True)
        self.overlap = self.figure.text(0.07, 0.84, "", size=12)
        self.buttons = self._make_buttons()
        self._clouds: list[Any] = []
        self._background, self._revision, self._breaks = None, -1, 0
        self.failure: Exception | None = None
        self.figure.canvas.mpl_connect("draw_event", self._keep_background)
        self.timer = self.figure.canvas.new_timer(_FRAME_MS)
        self.timer.add_callback(self._tick)

    def _make_buttons(self) -> list[Button]:
        motions, buttons = self.session.motions, []
        height = min(0.06, 0.66 / len(motions))
        self.figure.text(0.85, 0.76, "Click to record again", size=10)
        for k, motion in enumerate(motions):
            bottom = 0.74 - (k + 1) * height
            buttons.append(
                Button(
                    self.figure.add_axes((0.85, bottom, 0.135, 0.85 * height)), as_text(motion), useblit=False
                )
            )
            buttons[-1].on_clicked(lambda _, motion=motion: self.session.record_again(motion))  # type: ignore[misc]
            self.figure.add_artist(Line2D([0.835], [bottom + 0.42 * height], markersize=9, **style(k)))
        return buttons

    def _keep_background(self, _: Any) -> None:
        canvas: Any = self.figure.canvas
        self._background = canvas.copy_from_bbox(self.figure.bbox)

    def _draw_classes(self) -> None:
        session = self.session
        while self._clouds:
            self._clouds.pop().remove()
        for channel, axes in enumerate(self.axes):
            for motion, cloud in session.clouds.items():
                self._clouds += draw_cloud(axes, cloud[:, channel, :2], session.motions.index(motion), motion)
            seen = np.concatenate(
                [cloud[:, channel, :2] for cloud in session.clouds.values()] or [_EMPTY_VIEW]
            )
            low, high = seen.min(0) - 0.1, seen.max(0) + 0.1
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        pair = session.closest
        self.overlap.set_text(
            as_text(f"Most overlap: {pair[0]} and {pair[1]} ({100 * pair[2]:.2g}%)") if pair else ""
        )
        self._revision = session.revision
        self.figure.canvas.draw()

    def _instruction(self) -> str:
        session, cue = self.session, self.session.cue
        if self.source.finished:
            return "The replay has ended"
        if not session.detector.calibrated:
            return "Relax"
        if cue is None:
            return "All recorded: try any motion"
        return (
            f"{'Hold, then relax' if session.detector.active else 'Make'}: "
            f"{cue[0]}  ({cue[1]} of {session.repetitions})"
        )

    def frame(self) -> None:
        """Take what has arrived, and draw."""
        chunk = self.source.pull()[self.rows]
        if self._breaks != self.source.breaks:
            self._breaks = self.source.breaks
            self.session.detector.abandon()
        self.session.push(chunk)
        self.notice = "" if chunk.size else self.notice
        if self._revision != self.session.revision:
            self._draw_classes()
        cepstra, decision = self.session.present() or (None, None)
        for channel, point in enumerate(self.points):
            point.set_data(*(([], []) if cepstra is None else cepstra[channel, :2, None]))
        self.cue.set_text(as_text(self._instruction()))
        level = f"IEMG at {self.session.detector.level:.1f} times the threshold"
        self.decision.set_text(
            as_text(self.notice or f"MMLD decision: {'none' if decision is None else decision}     {level}")
        )
        canvas: Any = self.figure.canvas
        canvas.restore_region(self._background)
        for artist in self.cue, self.decision, *self.points:
            self.figure.draw_artist(artist)
        canvas.blit(self.figure.bbox)

    def _tick(self) -> None:
        try:
            self.frame()
        except Exception as error:  # Tk would print it and carry on
            self.failure = error
            plt.close(self.figure)

    def show(self) -> None:
        """Run until the window is closed."""
        self.timer.start()
        plt.show()
        if self.failure:
            raise self.failure
