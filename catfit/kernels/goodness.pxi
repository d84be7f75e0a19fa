# G² and X². Fast twin of reference.loglinear.deviance and pearson.

cdef enum:
    CHUNK = 16384  # cells that one thread sums at a time
    THREADED_CELLS = 10 * CHUNK  # fewer cells in all do not repay the start of threads
    LARGE_COUNT = 1000  # above this count, the digits that log loses are worth the slower log1p


cdef inline double half_deviance(double n, double m) noexcept nogil:
    """n log(n / m) - (n - m). Its rounding error is about n eps with log, and |n - m| eps with log1p."""
    if n == 0:
        return m
    return n * (log1p((n - m) / m) if n > LARGE_COUNT and 2 * n > m else log(n / m)) - (n - m)


cdef void add_goodness(const double* n, const double* m, idx size, double* out) noexcept nogil:
    cdef double deviance = 0, pearson = 0
    cdef idx j
    for j in range(size):
        deviance += half_deviance(n[j], m[j])
        if m[j] > 0:
            pearson += (n[j] - m[j]) * (n[j] - m[j]) / m[j]
    out[0], out[1] = 2 * deviance, pearson


def goodness(const double[:, ::1] n, const double[:, ::1] m):
    """G² and X² for each row, as rows × 2."""
    require(n.shape[0] == m.shape[0] and n.shape[1] == m.shape[1], "shapes differ")
    cdef idx part, row, first, cells = n.shape[1], chunks = (cells + CHUNK - 1) // CHUNK
    cdef double[:, :, ::1] sums = np.empty((n.shape[0], chunks, 2))
    cdef int n_threads = threads() if n.shape[0] * cells > THREADED_CELLS else 1
    for part in prange(n.shape[0] * chunks, nogil=True, num_threads=n_threads, schedule="static"):
        row, first = part // chunks, part % chunks * CHUNK
        add_goodness(&n[row, first], &m[row, first], min(CHUNK, cells - first), &sums[row, part % chunks, 0])
    return np.asarray(sums).sum(axis=1)
