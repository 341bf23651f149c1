"""How near the fit comes to this core's matrix products: OMP_NUM_THREADS=1 python -m benchmarks.arithmetic"""

from functools import partial
from unittest import mock

import numpy as np

from benchmarks import scans
from benchmarks.speed import seconds
from mrsx.kernels.lcm import convergence, fitter


def main() -> None:
    ds, basis = scans.opened("mrsi_3t")
    ds.mrsx.fit(basis)
    # To count the steps, the loop over them runs as Python.
    spies = {name: mock.Mock(wraps=getattr(convergence, name)) for name in ("descend", "differentiate", "steering")}
    descents, jacobians, inversions = spies.values()
    with (
        mock.patch.multiple(convergence, **spies),
        mock.patch.multiple(fitter, converge=convergence.converge.py_func, **spies),
    ):
        steps = int(ds.mrsx.fit(basis).iterations.sum())
    model, gradients = descents.call_args.args[0], steps + descents.call_count + 2 * 64
    (_, signals, _, points), (modes, bins), size = model.basis.shape, model.spline.shape, len(model.lower)
    transform, columns = 5 * points * np.log2(points), np.array([call.args[4] for call in jacobians.call_args_list])
    inverted = [len(call.args[0]) for call in inversions.call_args_list] + [size] * 64  # the last is for the bounds
    operations = {
        "gradients": (gradients, gradients * (29 * signals * points + 2 * transform + 4 * modes * bins + 8 * size**2)),
        "Jacobians": (len(columns), (columns * (12 * points + transform + (columns + 2 * modes) * bins)).sum()),
        "inversions": (len(inverted), sum(n**3 for n in inverted)),
    }
    for name, (count, total) in operations.items():
        print(f"{count / 64:.1f} {name} a fit: {total / 64e6:.1f} million operations")
    matrix, work = np.ones((1000, 1000)), sum(total for _, total in operations.values())
    ours, peak = np.min([(seconds(partial(ds.mrsx.fit, basis)), seconds(lambda: matrix @ matrix)) for _ in range(9)], 0)
    print(f"{work / ours / 1e9:.1f} GFLOP/s, against {2 / peak:.0f} for a matrix product in double precision")


if __name__ == "__main__":
    main()
