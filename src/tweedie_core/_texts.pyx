# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Numbering the different texts of a column in Arrow's layout: bytes end to end, and offsets.

Levels are short. So a text is known by its length and two words of eight bytes, and only a longer
one is compared byte by byte.
"""

from libc.stdint cimport int16_t, int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy, memset


cdef enum:
    SLOT_BITS = 14
    SLOTS = 16384
    MOST = 4096
    HEAD = 16  # the bytes in those two words


ctypedef fused offset:
    int32_t
    int64_t


cdef struct Text:
    uint64_t head[2]
    Py_ssize_t length
    const uint8_t *start


# The bytes from HEAD - n on are a mask that keeps the first n.
cdef uint8_t _MASKS[2 * HEAD]
memset(_MASKS, 0xFF, HEAD)
memset(_MASKS + HEAD, 0, HEAD)


cdef inline uint64_t _word(const uint8_t *start) noexcept nogil:
    cdef uint64_t word
    memcpy(&word, start, 8)
    return word


cdef inline uint64_t _mixed(uint64_t hashed, uint64_t word) noexcept nogil:
    return (hashed ^ (hashed >> 32) ^ word) * <uint64_t>0x9E3779B97F4A7C15ULL


cdef class Texts:
    """The texts that have turned up so far."""

    cdef int16_t slots[SLOTS]  # one more than each text's number
    cdef Text texts[MOST]
    cdef Py_ssize_t count
    cdef list views

    def __cinit__(self):
        self.views = []

    cdef inline int _number(self, const uint8_t *start, Py_ssize_t length,
                            const uint8_t *head) noexcept nogil:
        """Return -1 if there is no room for a new text. `head` has its first HEAD bytes."""
        cdef const uint8_t *mask = _MASKS + HEAD - min(length, <Py_ssize_t>HEAD)
        cdef uint64_t first = _word(head) & _word(mask), second = _word(head + 8) & _word(mask + 8)
        cdef uint64_t hashed = _mixed(_mixed(length, first), second)
        cdef Py_ssize_t at = HEAD
        while at < length:
            hashed = _mixed(hashed, _word(start + min(at, length - 8)))
            at += 8
        cdef uint64_t slot = _mixed(hashed, 0) >> (64 - SLOT_BITS)
        cdef Text *text
        while self.slots[slot]:
            text = &self.texts[self.slots[slot] - 1]
            if (text.head[0] == first and text.head[1] == second and text.length == length
                    and (length <= HEAD or not memcmp(text.start, start, length))):
                return self.slots[slot] - 1
            slot = (slot + 1) % SLOTS
        if self.count == MOST:
            return -1
        text = &self.texts[self.count]
        text.head[0], text.head[1], text.length, text.start = first, second, length, start
        self.count += 1
        self.slots[slot] = self.count
        return self.count - 1

    def number(self, const offset[::1] offsets not None, const uint8_t[::1] data not None,
               const uint8_t[::1] valid, Py_ssize_t first_bit, int16_t[::1] out not None):
        """Write each row's number, or -1 where its bit of `valid` is 0. Returns False as soon as
        there are too many texts, or the offsets are out of range."""
        cdef Py_ssize_t i, start, stop, rows = out.shape[0], size = data.shape[0]
        cdef const offset *edges = &offsets[0]
        cdef const uint8_t *text = &data[0]
        cdef const uint8_t *bits = NULL
        cdef int16_t *codes = &out[0]
        cdef uint8_t last[HEAD]
        cdef int code = 0
        if offsets.shape[0] != rows + 1 or (
                valid is not None and not 0 <= first_bit <= 8 * valid.shape[0] - rows):
            raise ValueError("the arrays do not match")
        if valid is not None:
            bits = &valid[0]
        self.views.append(data)
        memset(last, 0, HEAD)
        with nogil:
            for i in range(rows):
                if bits and not bits[(first_bit + i) >> 3] >> ((first_bit + i) & 7) & 1:
                    codes[i] = -1
                    continue
                start, stop = edges[i], edges[i + 1]
                if not 0 <= start <= stop <= size:
                    code = -1
                elif start + HEAD <= size:
                    code = self._number(text + start, stop - start, text + start)
                else:
                    if stop > start:
                        memcpy(last, text + start, stop - start)
                    code = self._number(text + start, stop - start, last)
                if code < 0:
                    break
                codes[i] = code
        return code >= 0

    def found(self):
        return [(<const char *>self.texts[k].start)[:self.texts[k].length].decode()
                for k in range(self.count)]
