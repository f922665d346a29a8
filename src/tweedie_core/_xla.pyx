# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""A handler for XLA's foreign function interface, so that JAX calls the kernels without Python.

XLA keeps the layout of its C structures within a major version, and only adds fields at their ends.
The few leading fields that we read are declared here, so the package builds without jaxlib.

A call has four buffers (y, mu, phi, p) of one rank and type, whose axes are full or of length 1;
one result for each output; and the int32 attributes `function` and `threads`.
"""

from cpython.pycapsule cimport PyCapsule_New
from libc.stdint cimport int32_t, int64_t, uint32_t

from tweedie_core cimport _c

from tweedie_core import parallel


# Python's portable threads, which need no GIL.
cdef extern from "pythread.h" nogil:
    ctypedef void *PyThread_type_lock
    int WAIT_LOCK
    unsigned long PYTHREAD_INVALID_THREAD_ID

    unsigned long PyThread_start_new_thread(void (*)(void *) noexcept nogil, void *)
    PyThread_type_lock PyThread_allocate_lock()
    int PyThread_acquire_lock(PyThread_type_lock, int)
    void PyThread_release_lock(PyThread_type_lock)
    void PyThread_free_lock(PyThread_type_lock)


cdef enum:
    METADATA = 1  # the kind of extension with which XLA asks about a handler
    FLOAT32 = 11
    INPUTS = 4
    MOST_THREADS = 64
    CHUNK = 1 << 18  # as in arrays.py

ctypedef struct Head:
    size_t struct_size
    void *extension

ctypedef struct Version:
    Head head
    int major, minor

ctypedef struct Metadata:
    size_t struct_size
    Version version
    uint32_t traits

ctypedef struct Extension:
    size_t struct_size
    int kind
    void *next
    Metadata *metadata

ctypedef struct Buffer:
    Head head
    int dtype
    char *data
    int64_t rank
    int64_t *shape

ctypedef struct Buffers:
    Head head
    int64_t size
    int *kinds
    Buffer **items

ctypedef struct Scalar:
    int dtype
    int32_t *value

ctypedef struct Attributes:
    Head head
    int64_t size
    int *kinds
    void **names
    Scalar **items  # in the order of their names

ctypedef struct Frame:
    Head head
    void *api
    void *context
    int stage
    Buffers arguments, results
    Attributes attributes

# The results as rows of `length` points, along which each argument is full or one value. A task is
# a part of a row, and a thread takes every `threads`-th task, from `first`.
ctypedef struct Work:
    const Frame *frame
    int64_t outer, rows, length, parts
    int first, threads
    bint[INPUTS] full
    PyThread_type_lock running


cdef const _c.tw_kernels *kernels = _c.kernels_at(parallel.level)
cdef int minor_version = 0


cdef void _find_rows(Work *work) noexcept nogil:
    cdef const Buffer *result = work.frame.results.items[0]
    cdef Buffer **arguments = work.frame.arguments.items
    cdef int64_t axis
    cdef int k
    cdef bint fits = True
    work.outer, work.length, work.rows = result.rank, 1, 1
    for k in range(INPUTS):
        work.full[k] = False
    for axis in range(result.rank - 1, -1, -1):
        for k in range(INPUTS):
            if fits and result.shape[axis] != 1:
                if work.length == 1:
                    work.full[k] = arguments[k].shape[axis] != 1
                fits = work.full[k] == (arguments[k].shape[axis] != 1)
        if fits:
            work.outer, work.length = axis, work.length * result.shape[axis]
        else:
            work.rows *= result.shape[axis]


cdef void _task(const Work *work, int64_t task) noexcept nogil:
    cdef const Buffer *result = work.frame.results.items[0]
    cdef const Buffer *argument
    cdef int64_t row = task // work.parts, part = task % work.parts, axis, rest, offset, stride
    cdef int64_t start = work.length * part // work.parts
    cdef int64_t stop = work.length * (part + 1) // work.parts
    cdef int k, width = 4 if result.dtype == FLOAT32 else 8
    cdef _c.tw_strided[INPUTS] given
    for k in range(INPUTS):
        argument, rest = work.frame.arguments.items[k], row
        offset, stride = start * work.full[k], work.length if work.full[k] else 1
        for axis in range(work.outer - 1, -1, -1):
            offset += rest % result.shape[axis] % argument.shape[axis] * stride
            rest, stride = rest // result.shape[axis], stride * argument.shape[axis]
        given[k] = _c.tw_strided(<double *>(argument.data + offset * width), work.full[k])
    cdef _c.tweedie_arguments arguments = _c.tweedie_arguments(
        given[0], given[1], given[2], given[3], _c.tw_strided(NULL, 0))
    cdef int function = work.frame.attributes.items[0].value[0]
    cdef _c.tw_density_job job = _c.tw_job(function, stop - start, &arguments)
    job.single = width == 4
    offset = (row * work.length + start) * width
    for k in range(work.frame.results.size):
        job.out[k] = <double *>(work.frame.results.items[k].data + offset)
    _c.tw_evaluate(kernels, &job)


cdef void _run(void *share) noexcept nogil:
    cdef const Work *work = <Work *>share
    cdef int64_t task = work.first
    while task < work.rows * work.parts:
        _task(work, task)
        task += work.threads
    if work.running != NULL:
        PyThread_release_lock(work.running)


cdef void *_handle(Frame *frame) noexcept nogil:
    cdef Extension *extension = <Extension *>frame.head.extension
    if extension != NULL and extension.kind == METADATA:
        extension.metadata.version = Version(Head(sizeof(Version), NULL), 0, minor_version)
        extension.metadata.traits = 0
        return NULL

    cdef Work work
    cdef Work[MOST_THREADS] shares
    cdef int k
    work.frame, work.running = frame, NULL
    _find_rows(&work)
    if work.rows * work.length == 0:
        return NULL
    work.parts = (work.length + CHUNK - 1) // CHUNK
    work.threads = min(frame.attributes.items[1].value[0], MOST_THREADS, work.rows * work.parts,
                       1 + work.rows * work.length // CHUNK)
    for k in range(work.threads - 1, -1, -1):
        shares[k] = work
        shares[k].first = k
        shares[k].running = PyThread_allocate_lock() if k else NULL
        if shares[k].running != NULL:
            PyThread_acquire_lock(shares[k].running, WAIT_LOCK)
            if PyThread_start_new_thread(_run, &shares[k]) != PYTHREAD_INVALID_THREAD_ID:
                continue
        _run(&shares[k])
    for k in range(work.threads):
        if shares[k].running != NULL:
            PyThread_acquire_lock(shares[k].running, WAIT_LOCK)
            PyThread_free_lock(shares[k].running)
    return NULL


def handler(int minor):
    """Return the handler in a capsule, for version 0.`minor` of the interface."""
    global minor_version
    minor_version = minor
    return PyCapsule_New(<void *>_handle, NULL, NULL)
