"""Bounded quasi-Newton descent.

A Jacobian costs as much as ten gradients. So the descent starts from an inverted Gauss-Newton matrix, which
may come from another spectrum, and keeps it up to date from gradients alone (BFGS).
"""

import numpy as np

from mrsx.kernels.dense import backward, cholesky, copy, dot, forward, multiply
from mrsx.kernels.jit import Array, borrowing, compiled, integer, unsigned
from mrsx.kernels.lcm.model import Model, Problem, Work, evaluate

_BLOCK_PIVOTS = 6
_MOST_PIVOTS = 200
_MOST_HALVINGS = 20
_RELATIVE_TOLERANCE = 1e-8


@compiled
def bounded_step(inverse: Array, size: int, newton: Array, room: Array, held: Array, step: Array) -> None:
    """The minimum of the quadratic model with step >= room, by principal pivoting on its dual.

    `newton` is the inverse times the gradient. `held` marks the parameters on their bounds. It comes in as a guess.
    """
    force, index = np.empty(size), np.empty(size, np.int64)
    block = np.empty((size, size))
    for pivot in range(_MOST_PIVOTS):
        count = integer(0)
        for p in range(size):
            step[p] = -newton[p]
            if held[p]:
                index[count], force[count] = p, room[p] + newton[p]
                count += 1
        for i in range(count):
            for j in range(i + 1):
                block[i, j] = inverse[index[i], index[j]]
        cholesky(block, count, 1e-300)
        forward(block, count, force)
        backward(block, count, force)
        for i in range(count):
            row, push = index[i], force[i]
            for p in range(unsigned(size)):
                step[p] += push * inverse[row, p]
        changes = i = 0
        for p in range(size):
            if held[p]:
                wrong, step[p] = force[i] < 0, room[p]
                i += 1
            else:
                wrong = step[p] < room[p]
            # Changing all at once can cycle. Changing the first alone cannot (Murty's rule).
            if wrong and (changes == 0 or pivot < _BLOCK_PIVOTS):
                held[p] = not held[p]
                changes += 1
        if changes == 0:
            return


@borrowing
def _learn(inverse: Array, move: Array, change: Array, gradient: Array, spare: Array, newton: Array) -> None:
    """The BFGS update, of the inverse and of its product with the gradient. Skipped where the cost curves wrongly.

    `spare` comes in as the inverse times the gradient's `change`.
    """
    size = len(inverse)
    curving = dot(move, change, size)
    if not curving > 0:
        return
    gain = (1 + dot(change, spare, size) / curving) / 2
    for i in range(size):
        spare[i] = (gain * move[i] - spare[i]) / curving
    along_move, along_spare = dot(move, gradient, size), dot(spare, gradient, size)
    for i in range(size):
        newton[i] += move[i] * along_spare + spare[i] * along_move
    for i in range(unsigned(size)):
        u, v = move[i], spare[i]
        for j in range(unsigned(size)):
            inverse[i, j] += u * spare[j] + v * move[j]


@compiled
def descend(
    model: Model, problem: Problem, work: Work, x: Array, inverse: Array, tolerance: float, most: int
) -> tuple[float, int, bool]:
    """Move the first len(inverse) parameters until a step promises less than `tolerance` in chi-square.

    Changes `x` and `inverse`, and leaves `work` at `x`. Returns the cost, the steps, and whether it converged.
    """
    size, lower, length = len(inverse), model.lower, len(x)
    gradient, other, trial = np.empty(length), work.gradient, np.empty(length)
    copy(x, trial)
    newton = np.empty(size)
    room, step, spare, held = np.empty(size), np.empty(size), np.empty(size), np.empty(size, np.bool_)
    for p in range(size):
        held[p] = x[p] <= lower[p] and inverse[p, p] > 0
    cost, slope, share, steps, halvings = np.inf, 0.0, 0.0, -1, 0
    while True:
        reached = evaluate(model, problem, work, trial)
        if steps >= 0 and halvings <= _MOST_HALVINGS and not reached <= cost + 1e-4 * share * slope:
            best = -slope * share / (2 * (reached - cost - share * slope))
            halvings += 1
            share *= 0.0 if halvings > _MOST_HALVINGS else min(best, 0.5) if best > 0.1 else 0.1
        else:
            if halvings > _MOST_HALVINGS or not np.isfinite(reached):
                return reached, max(steps, 0), False
            copy(newton, spare)
            multiply(inverse, size, other, newton)
            if steps >= 0:
                for p in range(size):
                    step[p], room[p], spare[p] = trial[p] - x[p], other[p] - gradient[p], newton[p] - spare[p]
                _learn(inverse, step, room, other, spare, newton)
            for p in range(size):
                x[p], gradient[p], room[p] = trial[p], other[p], lower[p] - trial[p]
            cost, share, steps, halvings = reached, 1.0, steps + 1, 0
            bounded_step(inverse, size, newton, room, held, step)
            slope = dot(gradient, step, size)
            converged = abs(slope) < tolerance + _RELATIVE_TOLERANCE * cost
            if converged or steps >= most or not slope < 0:
                return cost, steps, converged
            for p in range(size):
                share = min(share, model.stride[p] / abs(step[p])) if step[p] else share
        for p in range(size):
            trial[p] = lower[p] if held[p] and share == 1 else max(x[p] + share * step[p], lower[p])
