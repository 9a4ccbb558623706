"""Islands and bridges of a graph whose edges join the nodes ``head`` and ``tail``."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order

from gridlayers.grid.table import Array


def islands(count: int, head: Array, tail: Array) -> Array:
    """For each node, the number of its connected part."""
    graph = sp.csr_array((np.ones(len(head)), (head, tail)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def first_of_each_island(count: int, head: Array, tail: Array) -> Array:
    """The lowest node of each connected part."""
    return np.unique(islands(count, head, tail), return_index=True)[1]


def bridges(count: int, head: Array, tail: Array) -> Array:
    """Which edges are on no loop, by Tarjan's test on a depth-first forest."""
    # One more node, joined one way to every other, makes the forest a tree.
    edges = np.r_[head, tail, np.full(count, count)], np.r_[tail, head, np.arange(count)]
    graph = sp.csr_array((np.ones(len(edges[0])), edges), shape=(count + 1,) * 2)
    order, parent = depth_first_order(graph, count)
    # Every edge joins a node to an ancestor. Count those that pass above each node.
    lower = np.where(np.argsort(order)[head] > np.argsort(order)[tail], head, tail)
    passing = np.bincount(lower, minlength=count + 1)
    passing -= np.bincount(head + tail - lower, minlength=count + 1)
    for node in order[:0:-1].tolist():
        passing[parent[node]] += passing[node]
    return (parent[lower] == head + tail - lower) & (passing[lower] == 1)
