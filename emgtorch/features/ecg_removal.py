"""The preprocessing step `remove_ecg`, which may take its ECG lead from one of the recording's channels."""

from collections.abc import Sequence

from torch import Tensor

from emgtorch.errors import EmgtorchError
from emgtorch.functional import ecg


class ECGRemoval:
    """Subtract the heartbeats from a whole recording (channels, time).

    Args:
        fs: The sampling rate in Hz.
        channels: The channel names, or None if the step is only described, and never applied.
        lead: The name of the channel that holds an ECG lead. It times the beats, and passes unchanged.
    """

    def __init__(self, fs: float, channels: Sequence[str] | None, lead: str | None = None) -> None:
        ecg.check_ecg_sampling_rate(fs)
        self.fs = fs
        self.channels = list(channels or ())
        self.lead = lead
        if lead is not None and channels is not None:
            self._lead_row()

    def _lead_row(self) -> int:
        if self.lead not in self.channels:
            raise EmgtorchError(
                f"remove_ecg: the lead {self.lead!r} is not among the channels {self.channels}; name one of "
                "them, or keep the lead beside the EMG by naming it in signal_columns"
            )
        return self.channels.index(self.lead)

    def __call__(self, x: Tensor) -> Tensor:
        if self.lead is None:
            return ecg.remove_ecg(x, self.fs)
        row = self._lead_row()
        cleaned = ecg.remove_ecg(x, self.fs, x[row])
        cleaned[row] = x[row]
        return cleaned
