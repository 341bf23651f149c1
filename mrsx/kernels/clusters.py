"""Clusters of neighbouring voxels, in many sparse maps at once."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mrsx.kernels.jit import Array


def find_clusters(maps: Array, places: Array, excess: Array) -> tuple[Array, Array]:
    """For each entry, the number of its cluster; and for each cluster its mass, the sum of the sizes of `excess`.

    An entry is a voxel `places` (entry, 3) of the map `maps`. Entries join if they share a face and a sign.

    >>> places = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0]])
    >>> find_clusters(np.array([0, 0, 0, 1]), places, np.array([1.0, 2.0, -4.0, 8.0]))[1]
    array([3., 4., 8.])
    """
    if not len(maps):
        return np.zeros(0, np.int64), np.zeros(0)
    shape = (int(maps.max()) + 1, 2, *(places.max(axis=0) + 2).tolist())
    keys = np.ravel_multi_index((maps, np.signbit(excess).astype(np.int8), *places.T), shape)
    order = np.argsort(keys)
    sorted_keys, starts, ends = keys[order], [], []
    for step in (shape[3] * shape[4], shape[4], 1):
        found = np.searchsorted(sorted_keys, sorted_keys + step).clip(max=len(keys) - 1)
        joined = sorted_keys[found] == sorted_keys + step
        starts.append(order[joined])
        ends.append(order[found[joined]])
    edges = np.concatenate(starts), np.concatenate(ends)
    graph = sparse.coo_array((np.ones(len(edges[0]), bool), edges), shape=(len(keys), len(keys)))
    labels = connected_components(graph, directed=False)[1]
    return labels, np.bincount(labels, np.abs(excess))
