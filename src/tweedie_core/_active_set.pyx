# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Minimise a quadratic plus a lasso, a group lasso and bounds, by an active set.

Newton steps move the active coordinates, and stop where one reaches 0. Coordinate descent then lets
in those that are pulled harder than their penalty resists. Each step is solved by conjugate
gradients, preconditioned by a Cholesky factor that is updated as the set changes and kept between
calls. That factor is exact unless there are groups or links, so one iteration is the rule.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, isinf, sqrt
from libc.stdint cimport int32_t, uint8_t

import numpy as np

from tweedie_core cimport _c

from tweedie_core import dense as lapack
from tweedie_core._dense import submatrix


cdef class _Hessian:
    """A `Gram` matrix, with its links on both sides of the diagonal."""

    cdef const _c.tw_kernels *kernels
    cdef const double[:, ::1] left
    cdef const double[::1] diagonal, links
    cdef const int32_t[::1] starts, columns
    cdef Py_ssize_t size, dense

    def __cinit__(self, gram, int level):
        self.kernels, self.left, self.diagonal = _c.kernels_at(level), gram.left, gram.diagonal()
        self.size, self.dense = self.left.shape[0], self.left.shape[1]
        self.starts = np.zeros(self.size - self.dense + 1, np.int32)
        if gram.links is not None:
            both = (gram.links + gram.links.T).tocsr()
            self.starts, self.columns = both.indptr.astype(np.int32), both.indices.astype(np.int32)
            self.links = both.data
        if self.diagonal.shape[0] != self.size:
            raise ValueError("the arrays do not match")

    cdef void add_row(self, Py_ssize_t j, double factor, double *out) noexcept nogil:
        """Add a multiple of column j, but for a dense column's entries in the last block."""
        cdef Py_ssize_t at
        self.kernels.add_multiple(self.dense, factor, &self.left[j, 0], out)
        if j >= self.dense:
            out[j] += factor * self.diagonal[j]
            for at in range(self.starts[j - self.dense], self.starts[j - self.dense + 1]):
                out[self.dense + self.columns[at]] += factor * self.links[at]

    cdef void add_column(self, Py_ssize_t j, double factor, double *out) noexcept nogil:
        cdef Py_ssize_t i
        self.add_row(j, factor, out)
        for i in range(self.dense if j < self.dense else self.size, self.size):
            out[i] += factor * self.left[i, j]

    cdef void multiply(self, const double *x, const double *extra, double *out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            out[i] = extra[i] * x[i]
        for i in range(self.size):
            if x[i] != 0:
                self.add_row(i, x[i], out)
            if i >= self.dense:
                out[i] += self.kernels.dot(self.dense, &self.left[i, 0], x)


cdef class _Factor:
    """U'U is the Schur complement of the members among the dense columns, at the places `order`.

    The members of the last block are eliminated as a diagonal. Those that have links to later
    columns count by that diagonal alone. A member that leaves keeps its place, as a unit row.
    """

    cdef _Hessian hessian
    cdef double[:, ::1] upper
    cdef double[::1] extra, work
    cdef Py_ssize_t[::1] order, place
    cdef uint8_t[::1] member, coupled
    cdef Py_ssize_t count
    cdef bint is_valid

    def __cinit__(self, _Hessian hessian, coupled):
        cdef Py_ssize_t room = hessian.dense + 32
        self.hessian, self.coupled = hessian, coupled
        self.upper, self.work = np.empty((room, room)), np.zeros(room)
        self.order, self.place = np.zeros(room, np.intp), np.zeros(hessian.size, np.intp)
        self.extra, self.member = np.zeros(hessian.size), np.zeros(hessian.size, np.uint8)

    cdef double pivot(self, Py_ssize_t j) noexcept nogil:
        return self.hessian.diagonal[j] + self.extra[j]

    cdef int rebuild(self, const uint8_t[::1] active, const double[::1] extra) except -1:
        self.member[:], self.extra[:] = active, extra
        left, size = np.asarray(self.hessian.left), self.hessian.dense
        diagonal = np.add(self.hessian.diagonal, extra)
        head = np.flatnonzero(active[:size])
        tail = size + np.flatnonzero(np.logical_and(active[size:], self.coupled[size:]))
        if not diagonal.min(where=np.asarray(active).view(bool), initial=1) > 0:
            raise np.linalg.LinAlgError
        cross = submatrix(left, tail, head) / np.sqrt(diagonal[tail, None])
        for damping in (0, 1e-13, 1e-10, 1e-7, 1e-4):
            reduced = submatrix(left, head, head)
            np.fill_diagonal(reduced, diagonal[head] * (1 + damping))
            if tail.size:
                reduced -= cross.T @ cross
            try:
                np.asarray(self.upper)[:head.size, :head.size] = lapack.factor(reduced).T
                break
            except np.linalg.LinAlgError:
                if damping == 1e-4:
                    raise
        np.asarray(self.order)[:head.size] = head
        np.asarray(self.place)[head] = np.arange(head.size)
        self.count, self.is_valid = head.size, True
        return 0

    cdef void gather(self, const double *values, double factor) noexcept nogil:
        cdef Py_ssize_t s
        for s in range(self.count):
            self.work[s] = factor * values[self.order[s]] if self.order[s] >= 0 else 0

    cdef void forward(self) noexcept nogil:
        cdef Py_ssize_t s
        for s in range(self.count):
            if self.work[s] != 0:
                self.work[s] /= self.upper[s, s]
                self.hessian.kernels.add_multiple(
                    self.count - s - 1, -self.work[s], &self.upper[s, s + 1], &self.work[s + 1])

    cdef void change_by(self, double sign) noexcept nogil:
        """Add `work` times its transpose to U'U, or take it away, by rotations."""
        cdef Py_ssize_t s
        cdef double square, turn[4]
        for s in range(self.count):
            if self.work[s] == 0:
                continue
            square = self.upper[s, s] ** 2 + sign * self.work[s] ** 2
            if not square > 1e-8 * self.upper[s, s] ** 2:
                self.is_valid = False
                return
            turn[0] = turn[3] = self.upper[s, s] / sqrt(square)
            turn[2] = -self.work[s] / sqrt(square)
            turn[1] = -sign * turn[2]
            self.hessian.kernels.rotate(self.count - s, turn, &self.upper[s, s], &self.work[s])

    cdef void toggle(self, Py_ssize_t j, double *room) noexcept nogil:
        """Let a column join or leave. `room` is for a dense row."""
        cdef Py_ssize_t s, i, dense = self.hessian.dense, last = self.count
        cdef const double *row = &self.hessian.left[j, 0]
        cdef double square
        self.member[j] = not self.member[j]
        if j >= dense:
            if self.coupled[j]:
                self.gather(row, 1 / sqrt(self.pivot(j)))
                self.change_by(-1 if self.member[j] else 1)
        elif not self.member[j]:
            last = self.place[j]
            for s in range(self.count):
                self.work[s] = self.upper[last, s] if s > last else 0
                self.upper[min(s, last), max(s, last)] = s == last
            self.order[last] = -1
            self.change_by(1)
        else:
            for i in range(dense):
                room[i] = row[i]
            for i in range(dense, self.hessian.size):
                if self.member[i] and self.coupled[i] and self.hessian.left[i, j] != 0:
                    self.hessian.kernels.add_multiple(
                        dense, -self.hessian.left[i, j] / self.pivot(i), &self.hessian.left[i, 0],
                        room)
            self.gather(room, 1)
            self.forward()
            square = room[j] + self.extra[j]
            for s in range(last):
                self.upper[s, last] = self.work[s]
                square -= self.work[s] ** 2
            self.is_valid = square > 1e-13 * self.pivot(j)
            self.upper[last, last], self.order[last], self.place[j] = sqrt(fabs(square)), j, last
            self.count += 1

    cdef int follow(self, const uint8_t[::1] active, const double[::1] extra,
                    double *room) except -1:
        """Become the factor of these columns, by updates if those are cheaper."""
        cdef Py_ssize_t j, changes = 0, members = 0
        cdef int joins
        for j in range(self.hessian.size):
            changes += active[j] != self.member[j]
            members += active[j]
            if active[j] and self.member[j] and not extra[j] / 2 <= self.extra[j] <= 2 * extra[j]:
                self.is_valid = False
        if changes > 8 + members // 12 or self.count + changes > self.upper.shape[0]:
            self.is_valid = False
        for joins in range(2):
            for j in range(self.hessian.size):
                if self.is_valid and active[j] == joins != self.member[j]:
                    self.extra[j] = extra[j] if joins else self.extra[j]
                    self.toggle(j, room)
        return 0 if self.is_valid else self.rebuild(active, extra)

    cdef void solve(self, const double *given, double *out) noexcept nogil:
        cdef const _c.tw_kernels *kernels = self.hessian.kernels
        cdef Py_ssize_t i, s, dense = self.hessian.dense
        for i in range(self.hessian.size):
            out[i] = given[i] if i < dense else given[i] / self.pivot(i) if self.member[i] else 0
        for i in range(dense, self.hessian.size):
            if self.member[i] and self.coupled[i]:
                kernels.add_multiple(dense, -out[i], &self.hessian.left[i, 0], out)
        self.gather(out, 1)
        self.forward()
        for i in range(dense):
            out[i] = 0
        for s in range(self.count - 1, -1, -1):
            self.work[s] -= kernels.dot(
                self.count - s - 1, &self.upper[s, s + 1], &self.work[s + 1])
            self.work[s] /= self.upper[s, s]
            if self.order[s] >= 0:
                out[self.order[s]] = self.work[s]
        for i in range(dense, self.hessian.size):
            if self.member[i] and self.coupled[i]:
                out[i] -= kernels.dot(dense, &self.hessian.left[i, 0], out) / self.pivot(i)


cdef class ActiveSet:
    """The solver for one Hessian, of which only the `free` coordinates move."""

    cdef _Hessian hessian
    cdef _Factor factor
    cdef Py_ssize_t size
    cdef const uint8_t[::1] free
    cdef const double[::1] up, down, slopes, extra
    cdef const Py_ssize_t[:, ::1] groups
    cdef uint8_t[::1] active
    cdef double[::1] point, gradient, pull, bend, curved, step, bent, reach
    cdef double[::1] residual, direction, product, work

    def __cinit__(self, gram, free, int level):
        self.hessian, self.free = _Hessian(gram, level), free.view(np.uint8)
        self.size, coupled = self.hessian.size, np.ones(self.hessian.size, np.uint8)
        if gram.links is not None:
            coupled[gram.dense:] = np.diff(gram.links.indptr) == 0
        self.factor, self.active = _Factor(self.hessian, coupled), np.zeros(self.size, np.uint8)
        self.pull, self.bend, self.curved, self.step, self.bent = np.zeros((5, self.size))
        self.reach, self.residual, self.direction, self.product = np.zeros((4, self.size))
        self.work = np.zeros(self.size)

    def minimise(self, double[::1] point not None, double[::1] gradient not None, extra, up, down,
                 slopes, groups):
        """Move `point` and the quadratic's `gradient` to the minimum. Returns whether they came.

        `extra` is added to the Hessian's diagonal. A coordinate t costs up * t above 0 and
        down * -t below it, which may be infinite. Each row of `groups` is a span of coordinates,
        which costs the length of `slopes` times those. Without a slope there is no cost.
        """
        cdef Py_ssize_t turn
        cdef bint is_least
        self.point, self.gradient, self.extra, self.groups = point, gradient, extra, groups
        self.up, self.down, self.slopes = up, down, slopes
        if ({len(x) for x in (point, gradient, extra, up, down, slopes, self.free)} != {self.size}
                or groups.shape[1] != 2 or not ((0 <= groups) & (groups <= self.size)).all()):
            raise ValueError("the arrays do not match")
        for turn in range(1, 3000 + 2 * self.hessian.dense):
            is_least = self.newton()
            if (is_least or turn % 20 == 0) and not self.descend() and is_least:
                return True
            PyErr_CheckSignals()
        return False

    cdef double dot(self, const double[::1] one, const double[::1] other) noexcept nogil:
        return self.hessian.kernels.dot(self.size, &one[0], &other[0])

    cdef double length(self, Py_ssize_t group, const double *t) noexcept nogil:
        cdef Py_ssize_t j
        cdef double square = 0
        for j in range(self.groups[group, 0], self.groups[group, 1]):
            square += (self.slopes[j] * t[j]) ** 2
        return sqrt(square)

    cdef double cost(self, const double *t) noexcept nogil:
        cdef Py_ssize_t j
        cdef double total = 0
        for j in range(self.size):
            total += self.up[j] * fabs(t[j])
        for j in range(self.groups.shape[0]):
            total += self.length(j, t)
        return total

    cdef bint mark_active(self) noexcept nogil:
        """Also find the penalty's slope there, and the diagonal that bounds its curvature.
        Returns whether any group is active."""
        cdef Py_ssize_t j, group
        cdef double size
        cdef bint is_curved = False
        for j in range(self.size):
            self.active[j] = self.free[j] and (self.point[j] != 0 or self.slopes[j] == 0)
            self.pull[j], self.bend[j] = self.up[j] * ((self.point[j] > 0) - (self.point[j] < 0)), 0
        for group in range(self.groups.shape[0]):
            size = self.length(group, &self.point[0])
            is_curved |= size > 0
            for j in range(self.groups[group, 0], self.groups[group, 1] if size > 0 else 0):
                self.active[j], self.bend[j] = self.free[j], self.slopes[j] ** 2 / size
                self.pull[j] = self.bend[j] * self.point[j]
        for j in range(self.size):
            self.curved[j] = self.extra[j] + self.bend[j]
        return is_curved

    cdef void add_bend(self, const double[::1] x, double[::1] out) noexcept nogil:
        """A group's length does not bend along its own direction."""
        cdef Py_ssize_t j, group
        cdef double along, size
        for group in range(self.groups.shape[0]):
            along = size = 0
            for j in range(self.groups[group, 0], self.groups[group, 1]):
                along += self.pull[j] * x[j]
                size += self.pull[j] * self.point[j]
            for j in range(self.groups[group, 0], self.groups[group, 1] if size > 0 else 0):
                out[j] += self.bend[j] * x[j] - self.pull[j] * along / size

    cdef double misfit(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double total = 0
        for j in range(self.size):
            if self.active[j]:
                total += self.residual[j] ** 2 / (self.hessian.diagonal[j] + self.curved[j])
        return total

    cdef void find_step(self) noexcept nogil:
        """Solve for the active coordinates' step. `bent` is the Hessian times it."""
        cdef Py_ssize_t j, turn
        cdef double first, square, before = 0, size
        for j in range(self.size):
            self.residual[j] = -(self.gradient[j] + self.pull[j]) if self.active[j] else 0
            self.step[j] = self.bent[j] = self.direction[j] = 0
        first = self.misfit()
        for turn in range(1000):
            self.factor.solve(&self.residual[0], &self.work[0])
            square = self.dot(self.residual, self.work)
            for j in range(self.size):
                self.direction[j] = self.work[j] + (square / before * self.direction[j]
                                                    if turn else 0)
            self.hessian.multiply(&self.direction[0], &self.extra[0], &self.product[0])
            self.work[:] = self.product
            self.add_bend(self.direction, self.work)
            size, before = self.dot(self.direction, self.work), square
            if not (size > 0 and square > 0):
                break
            for j in range(self.size):
                self.step[j] += square / size * self.direction[j]
                self.bent[j] += square / size * self.product[j]
                self.residual[j] -= square / size * self.work[j] if self.active[j] else 0
            if not self.misfit() > 1e-20 * first:
                break

    cdef double first_stop(self) noexcept nogil:
        """Find at what length of the step each coordinate reaches 0, and return the least."""
        cdef Py_ssize_t j, group
        cdef double inward, least = INFINITY
        for j in range(self.size):
            self.reach[j] = INFINITY
            if self.down[j] > 0 and self.point[j] * self.step[j] < 0:
                self.reach[j] = -self.point[j] / self.step[j]
        for group in range(self.groups.shape[0]):
            inward = 0
            for j in range(self.groups[group, 0], self.groups[group, 1]):
                inward -= self.pull[j] * self.step[j]
            inward = self.length(group, &self.point[0]) / inward if inward > 0 else INFINITY
            for j in range(self.groups[group, 0], self.groups[group, 1]):
                self.reach[j] = inward if self.slopes[j] > 0 else INFINITY
        for j in range(self.size):
            least = min(least, self.reach[j])
        return least

    cdef bint move(self, double length, bint is_checked) noexcept nogil:
        """Take this much of the step, with 0 for what would pass it, unless that is uphill."""
        cdef Py_ssize_t j
        cdef double beyond, rise = 0
        for j in range(self.size):
            self.work[j] = self.point[j] + length * self.step[j]
            self.product[j] = length * self.bent[j]
        for j in range(self.size):
            if self.reach[j] <= length:
                beyond, self.work[j] = self.work[j], 0
                self.hessian.add_column(j, -beyond, &self.product[0])
                self.product[j] -= beyond * self.extra[j]
        if is_checked:
            for j in range(self.size):
                rise += (self.work[j] - self.point[j]) * (self.gradient[j] + self.product[j] / 2)
            if not rise + self.cost(&self.work[0]) <= self.cost(&self.point[0]) * (1 + 1e-14):
                return False
        for j in range(self.size):
            self.point[j] = self.work[j]
            self.gradient[j] += self.product[j]
        return True

    cdef int newton(self) except -1:
        """Step within the active set. Returns whether that reached its minimum."""
        cdef bint is_curved = self.mark_active()
        cdef double first, length = 1, bending = 0
        cdef Py_ssize_t j
        self.factor.follow(self.active, self.curved, &self.work[0])
        with nogil:
            self.find_step()
            first = self.first_stop()
        if first > 1 and not is_curved:
            return self.move(1, False)
        for j in range(self.size):
            bending += self.bend[j] * self.step[j] ** 2
        for j in range(24):
            if self.move(length, True):
                return first > 1 and bending <= 1e-13 * self.cost(&self.point[0])
            length = max(length / 2, first) if first < length and j < 2 else min(length / 2, first)
        return True  # at the floor of rounding

    cdef double excess(self, Py_ssize_t j) noexcept nogil:
        """Return the signed pull on a lone coordinate at 0, less what its penalty resists."""
        cdef double pull = -self.gradient[j]
        cdef double resists = (self.up[j] if pull > 0 else self.down[j]) * (1 + 1e-9)
        if self.point[j] != 0 or not self.down[j] > 0 or not self.free[j] or isinf(resists):
            return 0
        if not fabs(pull) > resists or not fabs(pull) > resists + self.noise(j):
            return 0
        return pull - resists if pull > 0 else pull + resists

    cdef double noise(self, Py_ssize_t j) noexcept nogil:
        return 1e-12 * sqrt(fabs(self.hessian.diagonal[j] * self.hessian.diagonal[0]))

    cdef bint enter(self, Py_ssize_t j) noexcept nogil:
        cdef double pull = self.excess(j), curvature = self.hessian.diagonal[j] + self.extra[j]
        if pull == 0 or not curvature > 0:
            return False
        self.point[j] = pull / curvature
        self.hessian.add_column(j, self.point[j], &self.gradient[0])
        self.gradient[j] += self.extra[j] * self.point[j]
        return True

    cdef bint descend(self) noexcept nogil:
        """Let in what is pulled out of 0, the hardest first. Returns whether anything moved."""
        cdef Py_ssize_t j, best = 0
        cdef double gain, most
        cdef bint moved = False
        while best >= 0:
            best, most = -1, 0
            for j in range(self.hessian.dense):
                gain = self.excess(j) ** 2
                if gain > most * self.hessian.diagonal[j] and self.hessian.diagonal[j] > 0:
                    best, most = j, gain / self.hessian.diagonal[j]
            moved |= best >= 0 and self.enter(best)
        for j in range(self.hessian.dense, self.size):
            moved |= self.enter(j)
        for j in range(self.groups.shape[0]):
            moved |= self.descend_group(j)
        return moved

    cdef bint descend_group(self, Py_ssize_t group) noexcept nogil:
        """Move a group at 0 along its steepest descent, or another to 0 if that is downhill."""
        cdef Py_ssize_t j
        cdef double pull, square = 0, length = self.length(group, &self.point[0]), size
        self.step[:] = 0
        self.reach[:] = INFINITY
        for j in range(self.groups[group, 0], self.groups[group, 1]):
            if self.slopes[j] > 0 and self.free[j] and length > 0:
                self.step[j] = -self.point[j]
            elif self.slopes[j] > 0 and self.free[j] and fabs(self.gradient[j]) > self.noise(j):
                pull = self.gradient[j] / self.slopes[j]
                self.step[j], square = -pull / self.slopes[j], square + pull * pull
        if not (length > 0 or square > 1 + 2e-9):
            return False
        self.hessian.multiply(&self.step[0], &self.extra[0], &self.bent[0])
        size = self.dot(self.step, self.bent)
        if length > 0:
            return self.dot(self.step, self.gradient) + size / 2 < length * (1 - 1e-9) and (
                self.move(1, False))
        return size > 0 and self.move((square - sqrt(square)) / size, False)
