"""Write mrsx/simulate/phantom.npz from the template: python scripts/make_phantom.py. It needs the extra `anatomy`."""

from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec

from mrsx.anatomy.libraries import template
from mrsx.simulate import phantom

LEVELS = 10


def sharpened(probability: np.ndarray) -> np.ndarray:
    """The template is a mean over heads, and so has softer borders than any one of them."""
    return (0.5 + 2 * (probability - 0.5)).clip(0, 1)


def main() -> None:
    fixed = template()
    both = fixed.gm + fixed.wm
    tissue = sharpened(both) * fixed.brain
    shares = {"tissue": tissue, "white": sharpened(fixed.wm / np.maximum(both, 1e-3)) * (tissue > 0)}
    middle = round(-fixed.affine[0, 3] / fixed.affine[0, 0])
    right = {name: 100 // LEVELS * (LEVELS * share[middle:]).round().astype(np.uint8) for name, share in shares.items()}
    affine = fixed.affine @ from_matvec(np.eye(3), [middle, 0, 0])
    np.savez_compressed(Path(phantom.__file__).with_suffix(".npz"), affine=affine, **right)


if __name__ == "__main__":
    main()
