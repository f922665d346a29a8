# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Numbering the different texts of a column in Arrow's layout: bytes end to end, and offsets.

Levels are short. So a text is known by its length and two words of eight bytes, and only a longer
one is compared byte by byte.
"""

cimport cython
from libc.stdint cimport int16_t, int32_t, int64_t, uint8_t, uint16_t, uint64_t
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


cdef inline uint64_t _hashed(uint64_t first, uint64_t second) noexcept nogil:
    return first * <uint64_t>0x9E3779B97F4A7C15ULL + second * <uint64_t>0xC2B2AE3D27D4EB4FULL


@cython.final
cdef class Texts:
    """The texts that have turned up so far."""

    cdef uint16_t slots[SLOTS]  # each text's place, or 0
    cdef Text texts[1 + MOST]  # the first matches nothing
    cdef Py_ssize_t count
    cdef list views

    def __cinit__(self):
        self.views, self.texts[0].length = [], -1

    cdef int _place(self, const uint8_t *start, Py_ssize_t length) noexcept nogil:
        """Return the place of any text, or 0 if there is no room for a new one."""
        cdef uint64_t head[2]
        cdef Py_ssize_t at = HEAD
        head[0] = head[1] = 0
        if length >= HEAD:
            memcpy(head, start, HEAD)
        elif length:
            memcpy(head, start, length)
        cdef uint64_t hashed = _hashed(head[0], head[1])
        while at < length:
            hashed = _hashed(hashed ^ (hashed >> 32), _word(start + min(at, length - 8)))
            at += 8
        cdef uint64_t slot = hashed >> (64 - SLOT_BITS)
        cdef Text *text
        while self.slots[slot]:
            text = &self.texts[self.slots[slot]]
            if (text.head[0] == head[0] and text.head[1] == head[1] and text.length == length
                    and (length <= HEAD or not memcmp(text.start, start, length))):
                return self.slots[slot]
            slot = (slot + 1) % SLOTS
        if self.count == MOST:
            return 0
        self.count += 1
        self.slots[slot], text = self.count, &self.texts[self.count]
        text.head[0], text.head[1], text.length, text.start = head[0], head[1], length, start
        return self.count

    cdef Py_ssize_t _known(self, const offset *edges, const uint8_t *data, Py_ssize_t size,
                           int16_t *codes, Py_ssize_t row, Py_ssize_t rows) noexcept nogil:
        """Number rows while their texts are short, and lie in their own slots. Returns the next."""
        cdef uint64_t start, length, first, second, place, room = max(size - HEAD + 1, 0)
        cdef const Text *text
        while row < rows:
            start, length = edges[row], edges[row + 1] - edges[row]
            if length > HEAD or start >= room:
                break
            first = _word(data + start) & _word(_MASKS + HEAD - length)
            second = _word(data + start + 8) & _word(_MASKS + HEAD + 8 - length)
            place = self.slots[_hashed(first, second) >> (64 - SLOT_BITS)]
            text = &self.texts[place]
            if (text.head[0] ^ first) | (text.head[1] ^ second) | (text.length ^ length):
                break
            codes[row] = place - 1
            row += 1
        return row

    def number(self, const offset[::1] offsets not None, const uint8_t[::1] data not None,
               const uint8_t[::1] is_null, int16_t[::1] out not None):
        """Write each row's number, or -1 if it is null. Returns False as soon as there are too many
        texts, or the offsets are out of range."""
        cdef Py_ssize_t row = 0, stop = 0, rows = out.shape[0], size = data.shape[0]
        cdef int place = 1
        if offsets.shape[0] != rows + 1 or (is_null is not None and is_null.shape[0] != rows):
            raise ValueError("the arrays do not match")
        self.views.append(data)
        with nogil:
            while row < rows and place:
                while stop < rows and (stop < row or is_null is None or not is_null[stop]):
                    stop = rows if is_null is None else stop + 1  # the next null
                row = self._known(&offsets[0], &data[0], size, &out[0], row, stop)
                if row == rows:
                    break
                if row == stop:
                    out[row] = -1
                elif 0 <= offsets[row] <= offsets[row + 1] <= size:
                    place = self._place(&data[0] + offsets[row], offsets[row + 1] - offsets[row])
                    out[row] = place - 1
                else:
                    place = 0
                row += 1
        return place > 0

    def found(self):
        return [(<const char *>self.texts[k].start)[:self.texts[k].length].decode()
                for k in range(1, 1 + self.count)]
