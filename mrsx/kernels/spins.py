"""Density-matrix simulation of strongly coupled protons under ideal pulses."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from mrsx.kernels.jit import Array

# A pulse's angle in degrees, the coherence order that the gradients keep after it, and the delay that follows.
Step = tuple[float, int, float]
_FAINT = 1e-6
_BLOCK = 256


def _hamiltonian(hertz: Array, couplings: Array) -> tuple[Array, Array, Array]:
    """H in Hz, the raising operator, and the total z quantum number of each product state."""
    count = len(hertz)
    states = np.arange(2**count)
    bits = 1 << np.arange(count)
    z = np.where(states[:, None] & bits, 0.5, -0.5)
    h = np.diag(z @ hertz + ((z @ couplings) * z).sum(axis=1))
    raising = np.zeros_like(h)
    for a, bit in enumerate(bits):
        down = states[z[:, a] < 0]
        raising[down | bit, down] = 1
        for b in np.flatnonzero(couplings[a]):
            opposed = states[z[:, a] != z[:, b]]
            h[opposed ^ (bit | bits[b]), opposed] += couplings[a, b] / 2
    return h, raising, z.sum(axis=1)


def transitions(hertz: Array, couplings: Array, sequences: Sequence[Sequence[Step]]) -> tuple[Array, Array]:
    """The frequency (line) and complex amplitude (sequence, line) of each line at the end of each sequence."""
    h, raising, total = _hamiltonian(hertz, couplings)
    energy, vectors = np.zeros(len(h)), np.zeros_like(h)
    for level in np.unique(total):  # block by block, so that each eigenstate keeps one quantum number
        block = np.flatnonzero(total == level)
        energy[block], vectors[np.ix_(block, block)] = np.linalg.eigh(h[np.ix_(block, block)])
    order, gaps = total[:, None] - total, energy[:, None] - energy
    pulses = {}
    for angle in {step[0] for steps in sequences for step in steps}:
        cos, sin = np.cos(np.radians(angle) / 2), np.sin(np.radians(angle) / 2)
        pulses[angle] = vectors.T @ reduce(np.kron, [np.array([[cos, -sin], [sin, cos]])] * len(hertz)) @ vectors
    seen = (vectors.T @ raising @ vectors).T
    lines = np.abs(seen) > _FAINT
    amplitudes = []
    for steps in sequences:
        density = np.diag(total).astype(complex)
        for angle, kept, delay in steps:
            density = np.where(order == kept, pulses[angle] @ density @ pulses[angle].T, 0)
            density *= np.exp(-2j * np.pi * gaps * delay)
        amplitudes.append((density * seen)[lines] / len(h))
    return -gaps[lines], np.array(amplitudes)


def synthesise(hertz: Array, amplitudes: Array, dwell: float, points: int) -> Array:
    """(sequence, time): the sum of the lines."""
    strong = np.abs(amplitudes).max(axis=0) > _FAINT * np.abs(amplitudes).max()
    hertz, amplitudes, side = hertz[strong], amplitudes[:, strong], int(np.ceil(np.sqrt(points)))
    out = np.zeros((len(amplitudes), side * side), complex)
    for first in range(0, len(hertz), _BLOCK):
        angle = 2j * np.pi * dwell * hertz[first : first + _BLOCK, None] * np.arange(side)
        coarse = amplitudes[:, None, first : first + _BLOCK] * np.exp(angle * side).T
        out += (coarse @ np.exp(angle)).reshape(out.shape)
    return out[:, :points]
