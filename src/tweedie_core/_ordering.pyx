# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""An order of elimination that leaves little fill, for a graph of any size.

An eliminated node stays as a clique of its neighbours, so the graph never grows. Degrees are
bounded as in Amestoy, Davis and Duff (1996), and the next pivot is the one of least mean fill
(Rothberg and Eisenstat 1998). Nodes with the same neighbours are merged and eliminated together.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t

import numpy as np


cdef class _Elimination:
    """Node i's row of `adjacent` has `cliques[i]` cliques and then nodes, `lengths[i]` in all. A
    clique has its pivot's number, and its members lie in `pool`. A merged node has no weight."""

    cdef const int64_t[::1] starts
    cdef int64_t[::1] pool_starts, seen
    cdef int32_t[::1] adjacent, pool, cliques, lengths, weights, degrees, members, sizes, outside
    cdef int32_t[::1] twin, last_twin, heads, after, before, scores, front, hashes, same_hash
    cdef int32_t[::1] hash_heads, in_front, visited, order
    cdef Py_ssize_t size, done, used, least
    cdef int64_t stamp

    def __cinit__(self, starts, adjacent):
        self.size = size = len(starts) - 1
        self.starts, self.adjacent = starts.astype(np.int64), adjacent.astype(np.int32)
        self.lengths, self.degrees = np.tile(np.diff(starts).astype(np.int32), (2, 1))
        self.pool_starts, self.seen = np.zeros((2, size), np.int64)
        self.cliques, self.members, self.sizes, self.outside = np.zeros((4, size), np.int32)
        self.scores, self.front, self.hashes, self.order = np.zeros((4, size), np.int32)
        self.twin, self.heads, self.after, self.before = np.full((4, size + 1), -1, np.int32)
        self.same_hash, self.hash_heads = np.full((2, size), -1, np.int32)
        self.in_front, self.visited = np.full((2, size), -1, np.int32)
        self.weights, self.last_twin = np.ones(size, np.int32), np.arange(size, dtype=np.int32)
        self.pool = np.empty(4 * size, np.int32)
        for node in range(size):
            self.enlist(node, 0)

    cdef void enlist(self, Py_ssize_t node, double joined) noexcept:
        """File a node by its score. `joined` of its neighbours are a clique already."""
        cdef double degree = self.degrees[node]
        cdef double fill = max(degree * degree - joined * joined, 0) / self.weights[node]
        cdef Py_ssize_t score = min(<Py_ssize_t>sqrt(fill), self.size)
        self.scores[node], self.after[node], self.before[node] = score, self.heads[score], -1
        self.before[self.after[node] if self.after[node] >= 0 else self.size] = node
        self.heads[score], self.least = node, min(self.least, score)

    cdef void delist(self, Py_ssize_t node) noexcept:
        if self.after[node] >= 0:
            self.before[self.after[node]] = self.before[node]
        if self.before[node] >= 0:
            self.after[self.before[node]] = self.after[node]
        else:
            self.heads[self.scores[node]] = self.after[node]

    cdef void merge(self, Py_ssize_t node, Py_ssize_t other) noexcept:
        self.twin[self.last_twin[node]], self.last_twin[node] = other, self.last_twin[other]
        self.weights[node] += self.weights[other]
        self.weights[other] = 0

    cdef Py_ssize_t gather(self, Py_ssize_t pivot) noexcept:
        """Put the pivot's neighbours in `front`, and end the cliques that it is in."""
        cdef Py_ssize_t k, j, many, count = 0
        cdef int32_t *row = &self.adjacent[self.starts[pivot]]
        cdef int32_t *nodes
        self.in_front[pivot] = pivot
        for k in range(self.lengths[pivot]):
            nodes, many = row + k, 1
            if k < self.cliques[pivot]:
                nodes, many = &self.pool[self.pool_starts[row[k]]], self.members[row[k]]
                self.members[row[k]] = 0
            for j in range(many):
                if self.weights[nodes[j]] and self.in_front[nodes[j]] != pivot:
                    self.in_front[nodes[j]], self.front[count] = pivot, nodes[j]
                    self.delist(nodes[j])
                    count += 1
        return count

    cdef void measure_cliques(self, Py_ssize_t pivot, Py_ssize_t count) noexcept:
        """Find how much of each clique lies `outside` the front."""
        cdef Py_ssize_t k, at, node, clique
        for k in range(count):
            node = self.front[k]
            for at in range(self.starts[node], self.starts[node] + self.cliques[node]):
                clique = self.adjacent[at]
                if self.visited[clique] != pivot:
                    self.visited[clique], self.outside[clique] = pivot, self.sizes[clique]
                self.outside[clique] -= self.weights[node]

    cdef void prune(self, Py_ssize_t pivot, Py_ssize_t node) noexcept:
        """Replace by the new clique all in a node's row that it covers."""
        cdef int32_t *row = &self.adjacent[self.starts[node]]
        cdef Py_ssize_t k, cliques, kept = 0, degree = 0
        cdef int64_t total = 0
        for k in range(self.cliques[node]):
            if self.members[row[k]] and self.outside[row[k]] > 0:
                degree, total, row[kept] = degree + self.outside[row[k]], total + row[k], row[k]
                kept += 1
        cliques = kept
        for k in range(self.cliques[node], self.lengths[node]):
            if self.weights[row[k]] and self.in_front[row[k]] != pivot:
                degree, total, row[kept] = degree + self.weights[row[k]], total + row[k], row[k]
                kept += 1
        if not kept:
            self.merge(pivot, node)
            return
        row[kept] = row[cliques]  # there is room, as the pivot or one of its cliques has gone
        row[cliques] = pivot
        self.cliques[node], self.lengths[node] = cliques + 1, kept + 1
        self.degrees[node], self.hashes[node] = min(self.degrees[node], degree), total % self.size
        self.same_hash[node] = self.hash_heads[self.hashes[node]]
        self.hash_heads[self.hashes[node]] = node

    cdef bint has_seen_row(self, Py_ssize_t node) noexcept:
        cdef Py_ssize_t at
        for at in range(self.starts[node], self.starts[node] + self.lengths[node]):
            if self.seen[self.adjacent[at]] != self.stamp:
                return False
        return True

    cdef void merge_twins(self, Py_ssize_t bucket) noexcept:
        cdef Py_ssize_t at, other, node = self.hash_heads[bucket]
        self.hash_heads[bucket] = -1
        while node >= 0:
            other = self.same_hash[node] if self.weights[node] else -1
            if other >= 0:
                self.stamp += 1
                for at in range(self.starts[node], self.starts[node] + self.lengths[node]):
                    self.seen[self.adjacent[at]] = self.stamp
            while other >= 0:
                if self.weights[other] and self.lengths[other] == self.lengths[node]:
                    if self.has_seen_row(other):
                        self.merge(node, other)
                other = self.same_hash[other]
            node = self.same_hash[node]

    cdef Py_ssize_t write_out(self, Py_ssize_t node, int32_t *out) noexcept:
        """Write a node and those merged with it, and return their number."""
        cdef Py_ssize_t count = 0
        while node >= 0:
            out[count], node = node, self.twin[node]
            count += 1
        return count

    cdef Py_ssize_t eliminate(self) except -1:
        """Take the next pivot, and return the number of its neighbours."""
        cdef Py_ssize_t k, node, pivot, count, others, total = 0
        while self.heads[self.least] < 0:
            self.least += 1
        pivot = self.heads[self.least]
        self.delist(pivot)
        count = self.gather(pivot)
        self.measure_cliques(pivot, count)
        for k in range(count):
            self.prune(pivot, self.front[k])
        for k in range(count):
            if self.weights[self.front[k]]:
                self.merge_twins(self.hashes[self.front[k]])
        self.done += self.write_out(pivot, &self.order[self.done])
        self.weights[pivot] = 0
        if self.used + self.size > self.pool.shape[0]:
            self.pool = np.append(self.pool, self.pool)
        for k in range(count):
            if self.weights[self.front[k]]:
                total += self.write_out(self.front[k], &self.pool[self.used + total])
        self.pool_starts[pivot], self.members[pivot], self.sizes[pivot] = self.used, total, total
        self.used += total
        for k in range(count):
            node = self.front[k]
            if self.weights[node]:
                others = total - self.weights[node]
                self.degrees[node] = min(
                    self.degrees[node] + others, self.size - self.done - self.weights[node])
                self.enlist(node, others)
        return total


def least_fill(starts, adjacent, double most_entries):
    """Order a graph, which comes in symmetric compressed rows with no diagonal.

    Returns the nodes in order; where each run that is eliminated together ends; the neighbours of
    each run at its turn, one after another; and where those end. It returns None once the factor
    would pass `most_entries`.
    """
    cdef _Elimination graph = _Elimination(starts, np.pad(adjacent, (0, 1)))
    cdef Py_ssize_t before, rows
    ends, pool_ends = [], []
    while graph.done < graph.size:
        before = graph.done
        rows = graph.eliminate()
        most_entries -= (graph.done - before) * (graph.done - before + rows)
        if most_entries < 0 or <double>rows * rows > most_entries:
            return None
        ends.append(graph.done)
        pool_ends.append(graph.used)
        PyErr_CheckSignals()
    pool = np.asarray(graph.pool)[:graph.used]
    return np.asarray(graph.order), np.array(ends), pool, np.array(pool_ends)
