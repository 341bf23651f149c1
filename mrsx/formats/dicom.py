"""What must be known of DICOM spectra before they are converted: their series, and who made the scanner."""

import importlib.util
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

# SOP classes: MR Spectroscopy Storage, Siemens' non-image storage, Philips' private spectrum storage.
_SPECTRA = (b"1.2.840.10008.5.1.4.1.1.4.2", b"1.3.12.2.1107.5.9.1", b"1.3.46.670589.11.0.0.12.1")
_PHILIPS_ROOT = "1.3.46.670589"
_TAGS = ("SOPClassUID", "SeriesInstanceUID", "SeriesNumber", "SeriesDescription", "ProtocolName", "Manufacturer")


class Series(NamedTuple):
    uid: str = ""
    description: str = ""  # only to tell a reference by: it may hold a person's name
    maker: str = ""  # in lower case


def is_spectrum(start: bytes) -> bool:
    """From the first 2 kB of a file."""
    return start[128:132] == b"DICM" and any(uid in start for uid in _SPECTRA)


def series_of(path: Path) -> Series:
    """Empty for a file that cannot be read, which fails by name when it is converted."""
    if importlib.util.find_spec("pydicom") is None:
        return Series()
    import pydicom

    try:
        with warnings.catch_warnings(action="ignore"):
            file = pydicom.dcmread(path, stop_before_pixels=True, specific_tags=list(_TAGS))
            sop_class, uid, number, description, protocol, maker = (str(file.get(tag) or "") for tag in _TAGS)
    except Exception:  # pydicom passes on whatever a damaged file makes its parsers raise
        return Series()
    maker = maker.lower() or ("philips" if sop_class.startswith(_PHILIPS_ROOT) else "")
    return Series(f"{uid} {number}", description or protocol, maker)


def by_series(files: Sequence[Path]) -> dict[Series, list[Path]]:
    groups = defaultdict(list)
    for file in files:
        groups[series_of(file)].append(file)
    return dict(groups)
