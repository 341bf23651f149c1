"""The anatomy that a BIDS folder holds for a scan."""

from pathlib import Path
from typing import Any


def anatomy_of(root: Path, scan: Path) -> dict[str, Any]:
    """Fields of a `Scan` (tissue, labels, t1, atlas, transform) that the BIDS folder `root` has for this scan."""
    return {}
