"""How near the fit comes to this core's matrix products: OMP_NUM_THREADS=1 python -m benchmarks.arithmetic"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import numpy as np

from benchmarks import scans
from benchmarks.speed import seconds
from mrsx.kernels.lcm import batch, convergence, first_stage, fitter, last_stage

_AS_PYTHON = ("fit_each", "begin", "_try", "linear_steering", "finish", "_choose", "converge")
_COUNTED = ("descend", "differentiate", "steering", "evaluate")


@contextmanager
def _counting() -> Iterator[dict[str, mock.Mock]]:
    """The fit's outer loops run as Python, so that their calls can be counted."""
    spies = {name: mock.Mock(wraps=getattr(last_stage, name)) for name in _COUNTED}
    with ExitStack() as stack:
        for module in (fitter, batch, first_stage, last_stage, convergence):
            known = vars(module)
            changes = {name: known[name].py_func for name in _AS_PYTHON if name in known}
            changes |= {name: spy for name, spy in spies.items() if name in known}
            stack.enter_context(mock.patch.multiple(module, **changes))
        yield spies


def main() -> None:
    ds, basis = scans.opened("mrsi_3t")
    with _counting() as spies:
        steps = int(ds.mrsx.fit(basis)["iterations"].sum())
    descents, jacobians, inversions, others = spies.values()
    model, voxels = descents.call_args.args[0], ds.sizes["voxel"]
    gradients = steps + descents.call_count + others.call_count
    (_, signals, _, points), (modes, bins), size = model.basis.shape, model.spline.shape, len(model.lower)
    transform = 5 * points * np.log2(points)
    columns = np.array([call.args[4] for call in jacobians.call_args_list])
    inverted = [len(call.args[0]) for call in inversions.call_args_list] + [size] * voxels  # the last is for the bounds
    operations = {
        "gradients": (gradients, gradients * (29 * signals * points + 2 * transform + 4 * modes * bins + 8 * size**2)),
        "Jacobians": (len(columns), (columns * (12 * points + transform + (columns + 2 * modes) * bins)).sum()),
        "inversions": (len(inverted), sum(n**3 for n in inverted)),
    }
    print(f"{signals} signals, {size} parameters, {bins} bins")
    for name, (count, total) in operations.items():
        print(f"{count / voxels:.1f} {name} a fit: {total / voxels / 1e6:.1f} million operations")
    exact = sum(call.args[5] for call in jacobians.call_args_list)
    print(f"{exact / voxels:.1f} of the Jacobians are summed in double precision")
    matrix, work = np.ones((1000, 1000)), sum(total for _, total in operations.values())
    ours, peak = np.min([(seconds(partial(ds.mrsx.fit, basis)), seconds(lambda: matrix @ matrix)) for _ in range(9)], 0)
    print(f"{work / ours / 1e9:.1f} GFLOP/s, against {2 / peak:.0f} for a matrix product in double precision")


if __name__ == "__main__":
    main()
