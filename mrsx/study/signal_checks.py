"""What the values of a file say against its header. They are looked at when they are read, and are not changed."""

import numpy as np

from mrsx.errors import warn
from mrsx.formats.recording import Recording, Signals
from mrsx.kernels.suppression import is_unsuppressed

_EARLY = 0.03  # s in which to look for the echo top
_FILTER_SETTLES = 1.5e-3  # s
_CLEAR_RISE = 1.03


def _strongest(signals: Signals) -> Signals:
    """(acquisition, time) of the voxel and coil with the most signal."""
    rows = signals.reshape(-1, *signals.shape[2:])
    return rows[np.nan_to_num(np.abs(rows[:, 0, :32])).sum(axis=-1).argmax()]


def check_scan(signals: Signals, recording: Recording) -> None:
    """Warn of empty transients, and of a scan that is itself a water reference. (voxel, coil, acquisition, time)."""
    transients = _strongest(signals)
    filled = transients.any(axis=-1)
    if filled.any() and not filled.all():
        warn(
            f"{recording.source}: {(~filled).sum()} of its {filled.size} transients hold only zeros, as when a scan "
            "is stopped early. Preprocessing marks them as rejected."
        )
    # In a grid, air and scalp can hold unsuppressed water.
    if filled.any() and recording.grid == (1, 1, 1):
        mean = transients[filled].mean(axis=0)
        if is_unsuppressed(mean, recording.dwell, recording.frequency, recording.centre):
            warn(
                f"{recording.source}: its water is not suppressed, so it looks like a water reference, but it is "
                "fitted as a scan. If it is a reference, give it as water= (--water), or end its name in _ref."
            )


def check_reference(signals: Signals, recording: Recording) -> None:
    """Warn of a single voxel's water that still grows after the first point, which was taken for the echo top."""
    if recording.grid != (1, 1, 1) or recording.acquisition_start.any():
        return
    size = np.abs(_strongest(signals)[0, : round(_EARLY / recording.dwell)])
    settled = max(2, round(_FILTER_SETTLES / recording.dwell))
    if len(size) < 4 * settled or not np.isfinite(size).all():
        return
    top = settled + int(size[settled:].argmax())
    scatter = np.median(np.abs(np.diff(size[settled:], 2)))
    if size[top] > _CLEAR_RISE * size[settled - 1 : settled + 1].mean() + 4 * scatter:
        seconds = top * recording.dwell
        warn(
            f"{recording.source}: its water is largest {1e3 * seconds:.1f} ms after the first point, so sampling seems "
            f"to start before the echo top. Concentrations can then be far off. If so, give acquisition_start= "
            f"(--acquisition-start) of about {-seconds:.4f} s."
        )
