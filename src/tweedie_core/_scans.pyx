# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Quick scans of one column: its levels, its distinct values and its order."""

from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset


ctypedef fused code:
    uint8_t
    uint16_t
    uint32_t


def mark_levels(const code[::1] codes not None, uint8_t[::1] seen not None):
    """Set seen[c] for each code c. The last entry stands for all codes out of range."""
    cdef Py_ssize_t i = 0, last = seen.shape[0] - 1, unseen = last, level, size = codes.shape[0]
    cdef const code *values = &codes[0]
    cdef code largest = 0
    if last < 0:
        raise ValueError("seen is empty")
    with nogil:
        while unseen and i < size:
            level = min(<Py_ssize_t>values[i], last)
            if not seen[level]:
                seen[level] = 1
                unseen -= level < last
            i += 1
        for i in range(i, size):  # every level has turned up, which usually happens early
            largest = max(largest, values[i])
        if size and largest >= last:
            seen[last] = 1


ctypedef fused real:
    float
    double


cdef double _add_up(const real[:] values) noexcept nogil:
    cdef Py_ssize_t i, k, size = values.shape[0], whole = size - size % 16
    cdef const real *packed = &values[0]
    cdef double sums[16]
    cdef double total = 0
    memset(sums, 0, sizeof(sums))
    if values.strides[0] != sizeof(real):
        whole = 0
    for i in range(0, whole, 16):
        for k in range(16):
            sums[k] += packed[i + k]
    for i in range(whole, size):
        sums[i & 15] += values[i]
    for k in range(16):
        total += sums[k]
    return total


def add_up(values not None):
    """Return the sum of an array of floats or doubles."""
    cdef const float[:] singles
    cdef const double[:] doubles
    cdef double total
    if values.itemsize == 4:
        singles = values
        with nogil:
            total = _add_up(singles)
    else:
        doubles = values
        with nogil:
            total = _add_up(doubles)
    return total


ctypedef fused signed_code:
    int8_t
    int16_t
    int32_t


def look_up(const signed_code[::1] table not None, const code[::1] codes not None,
            signed_code[::1] out not None):
    """Fill `out` with table[codes]. The last entry stands for all codes out of range."""
    cdef Py_ssize_t i, last = table.shape[0] - 1, size = codes.shape[0]
    cdef const signed_code *entries = &table[0]
    cdef const code *given = &codes[0]
    cdef signed_code *found = &out[0]
    if last < 0 or out.shape[0] != size:
        raise ValueError("the arrays do not match")
    with nogil:
        for i in range(size):
            found[i] = entries[min(<Py_ssize_t>given[i], last)]


def addresses(items, Py_ssize_t[::1] out not None):
    """Write the identity of each item of a contiguous array of objects, without touching them."""
    cdef Py_ssize_t size = out.shape[0]
    if items.dtype != object or items.shape != (size,) or not items.flags.c_contiguous:
        raise ValueError("expected a contiguous array of objects, as long as out")
    if size:
        memcpy(&out[0], <void *><size_t>items.ctypes.data, size * sizeof(Py_ssize_t))


cdef extern from * nogil:
    void __builtin_prefetch(const void *address)


cdef enum:
    SLOT_BITS = 13
    SLOTS = 8192


def find_distinct(const uint64_t[::1] bits not None, uint16_t[::1] codes not None,
                  int64_t[::1] firsts not None, int64_t[::1] counts not None):
    """Number the different values as they turn up, note their first rows, and add to their counts.

    Returns how many there are, or -1 as soon as `firsts` has no room for one.
    """
    cdef Py_ssize_t i, number, found = 0, room = firsts.shape[0], size = bits.shape[0]
    cdef uint16_t table[SLOTS]  # one more than each value's number
    cdef uint64_t value, slot
    if codes.shape[0] != size or counts.shape[0] != room or 2 * room > SLOTS:
        raise ValueError("the arrays do not match")
    cdef const uint64_t *source = &bits[0]
    cdef uint64_t known[SLOTS]
    cdef uint16_t *code = &codes[0]
    cdef int64_t *count = &counts[0]
    with nogil:
        memset(table, 0, sizeof(table))
        for i in range(size):
            __builtin_prefetch(source + i + 128)
            value = source[i]
            slot = ((value ^ (value >> 39)) * <uint64_t>0x9E3779B97F4A7C15ULL) >> (64 - SLOT_BITS)
            number = table[slot] - 1
            while number >= 0 and known[number] != value:
                slot = (slot + 1) % SLOTS
                number = table[slot] - 1
            if number < 0:
                if found == room:
                    found = -1
                    break
                number, found = found, found + 1
                known[number], firsts[number], table[slot] = value, i, found
            code[i] = number
            count[number] += 1
    return found


cdef inline Py_ssize_t _bucket(double value, double low, double scale, double last) noexcept nogil:
    cdef double place = (value - low) * scale
    place = place if place < last else last
    return <Py_ssize_t>(place if place > 0 else 0)


def count_buckets(const double[::1] values not None, double low, double scale,
                  int64_t[::1] counts not None):
    """Add to `counts` the values in each bucket, which is (value - low) * scale rounded down."""
    cdef Py_ssize_t i
    cdef double last = counts.shape[0] - 1
    if last < 0:
        raise ValueError("there is no bucket")
    with nogil:
        for i in range(values.shape[0]):
            counts[_bucket(values[i], low, scale, last)] += 1


def pick_buckets(const double[::1] values not None, double low, double scale,
                 const uint8_t[::1] wanted not None, double[::1] out not None):
    """Fill `out` with the values in the wanted buckets."""
    cdef Py_ssize_t i, found = 0
    cdef double last = wanted.shape[0] - 1
    if last < 0:
        raise ValueError("there is no bucket")
    with nogil:
        for i in range(values.shape[0]):
            if wanted[_bucket(values[i], low, scale, last)] and found < out.shape[0]:
                out[found] = values[i]
                found += 1


def search_edges(const double[::1] edges not None, const double[::1] values not None,
                 bint right, Py_ssize_t[::1] out not None):
    """Fill `out` as np.searchsorted would. A batch of values takes each halving together, so no
    step waits for the one before, and none is a branch."""
    cdef Py_ssize_t i, batch, start, stop, half, length, size = values.shape[0]
    if out.shape[0] != size:
        raise ValueError("the arrays do not match")
    with nogil:
        for batch in range((size + 255) // 256):
            start, stop, length = 256 * batch, min(256 * batch + 256, size), edges.shape[0] + 1
            for i in range(start, stop):
                out[i] = 0
            while length > 1:
                half = length // 2
                length -= half
                if right:
                    for i in range(start, stop):
                        out[i] += half * (not values[i] < edges[out[i] + half - 1])
                else:
                    for i in range(start, stop):
                        out[i] += half * (not values[i] <= edges[out[i] + half - 1])
