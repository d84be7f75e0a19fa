# Random tables with fixed margins (Patefield 1981). Fast twin of reference.independence.simulated.
#
# Each cell is hypergeometric given those before it. That chain is slow to follow, so a batch of tables goes cell
# by cell together. Every batch has its own stretch of one random stream, whichever thread draws it.

from cython.parallel cimport prange, threadid

cdef enum:
    BATCH = 32
    MOST_TABULATED = 65536  # up to this total, sums of log n! keep enough digits

cdef extern from * nogil:
    const double BRIEF "1e7"  # the operations of a thread between two looks at Ctrl-C

# A 2 × 2 table for each member of a batch, at its mode.
cdef struct Fourfolds:
    double a[BATCH]
    double b[BATCH]
    double c[BATCH]
    double d[BATCH]
    double log_p[BATCH]
    double shift[BATCH]


cdef inline inlined_double next_uniform(uint64_t* state) noexcept nogil:
    """SplitMix64 (Steele, Lea and Flood 2014)."""
    state[0] += GOLDEN
    cdef uint64_t z = (state[0] ^ (state[0] >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return <idx> ((z ^ (z >> 31)) >> 11) * (1 / MAX_CELLS)


cdef cloned_void shift_from_modes(Fourfolds* batch, idx size, uint64_t* state) noexcept nogil:
    """Draw each table's shift by inversion, going out from the mode to both sides in turn.

    All tables step on until the last has arrived. Without branches, the loops are vector instructions.
    """
    cdef double up[BATCH]
    cdef double down[BATCH]
    cdef double u[BATCH]
    cdef double p, y, above, below, share, between, rest, k = 0
    cdef idx t, term, going = 1
    for t in range(size):
        u[t] = next_uniform(state)
    for t in range(size):  # exp of a number above -20, as the 128th power of a short series
        p, y = 1, batch.log_p[t] * (1.0 / 128)
        for term in range(9, 0, -1):
            p = 1 + p * (y * (1.0 / term))
        for term in range(7):
            p *= p
        up[t], down[t], u[t], batch.shift[t] = p, p, u[t] - p, 0
    while going:
        going = 0
        for t in range(size):
            above = (batch.a[t] + (k + 1)) * (batch.d[t] + (k + 1))
            below = (batch.b[t] + (k + 1)) * (batch.c[t] + (k + 1))
            share = 1 / (above * below)
            up[t] *= (batch.b[t] - k) * (batch.c[t] - k) * below * share
            down[t] *= (batch.a[t] - k) * (batch.d[t] - k) * above * share
            between = u[t] - up[t]
            rest = between - down[t]
            batch.shift[t] += (k + 1) * (is_positive(u[t]) - 2 * is_positive(between) + is_positive(rest))
            u[t] = rest
            going += min(rest, up[t] + down[t] - NEGLIGIBLE) > 0  # what rounding leaves of u goes to the mode
        k += 1


cdef double log_fourfold(double a, double row, double column, double total) noexcept nogil:
    """The log probability of a 2 × 2 table of any size."""
    if row == 0 or column == 0 or row == total or column == total:
        return 0
    cdef double n, across, down, logarithm = -stirling_rest(total)
    cdef int i, j
    for i in range(2):
        across, n = (total - row if i else row), (column - a if i else a)
        logarithm += stirling_rest(across) + stirling_rest(total - column if i else column)
        for j in range(2):
            down = total - column if j else column
            logarithm -= cell_term(BY_FISHER, across - n if j else n, across * down / total)
    return logarithm


@cython.final
cdef class RandomTables(FixedMargins):
    cdef double* factorials  # log n!, if the total is small enough to tabulate
    cdef double* terms  # and a cell's part of G² or of -log P, but for what the margins fix
    cdef double threshold
    cdef int side

    def count_extreme(self, int side, idx draws, uint64_t seed):
        """How many of so many tables are as extreme as the observed one. `side` is as in `fourfold_pvalue`."""
        cdef idx i, j, batch, tables, last, first = 0, extreme = 0
        if self.total <= MOST_TABULATED:
            self.factorials, self.terms = self.doubles(<idx> self.total + 1), self.doubles(<idx> self.total + 1)
            for i in range(1, <idx> self.total + 1):
                self.factorials[i] = lgamma(i + 1)
                self.terms[i] = self.factorials[i] if self.ordering == BY_FISHER else 2 * i * log(i)
        self.side, self.threshold = side, (0 if side else -self.tolerance)
        for i in range(self.r):
            for j in range(self.c):
                self.add_terms(&self.threshold, &self.n[i, j], 1, i, j)
        cdef double work = self.r * self.c * (10 + sqrt(self.total / (self.r * self.c)))
        cdef idx size = BATCH if BATCH * work < BRIEF else 1, batches = (draws + size - 1) // size
        cdef int n_threads = threads() if draws * work > BRIEF else 1
        cdef idx room = self.c * size + 8, at_once = n_threads * (1 + <idx> (BRIEF / (size * work)))
        cdef double* scratch = self.doubles(n_threads * room)
        cdef uint64_t stride = GOLDEN * <uint64_t> (size * self.r * self.c)
        while first < batches:
            last = min(first + at_once, batches)
            for batch in prange(first, last, nogil=True, num_threads=n_threads, schedule="static"):
                tables = min(size, draws - batch * size)
                extreme += self.draw(tables, seed + batch * stride, scratch + threadid() * room)
            first = last
            PyErr_CheckSignals()
        return extreme

    cdef void add_terms(self, double* sums, const double* n, idx size, idx i, idx j) noexcept nogil:
        """Add a cell's part of the statistic, for each of a batch of tables."""
        cdef double e = self.expected(i, j), weight = 1 / e
        cdef idx t
        if self.side:
            axpy(sums, self.side if i + j == 0 else 0, n, size)
        elif self.ordering == BY_PEARSON:
            for t in range(size):
                sums[t] += (n[t] - e) * (n[t] - e) * weight
        else:
            for t in range(size):
                sums[t] += self.terms[<idx> n[t]] if self.terms != NULL else cell_term(self.ordering, n[t], e)

    cdef inline double log_chance(self, idx a, idx row, idx column, idx total) noexcept nogil:
        """The log probability of a 2 × 2 table, from its first cell and its margins."""
        cdef const double* f = self.factorials
        if f == NULL:
            return log_fourfold(a, row, column, total)
        return (
            (f[row] + f[total - row]) + (f[column] + f[total - column]) - f[total]
            - ((f[a] + f[row - a]) + (f[column - a] + f[total - row - column + a]))
        )

    cdef idx draw(self, idx size, uint64_t state, double* unfilled) noexcept nogil:
        """How many of a batch of tables are extreme. `unfilled` has room for their columns."""
        cdef double needed[BATCH]  # by the current row
        cdef double pool[BATCH]  # the subjects left in this column and those after it
        cdef double sums[BATCH]
        cdef double x[BATCH]
        cdef Fourfolds batch
        cdef double* left
        cdef double remaining = self.total
        cdef idx i, j, t, mode, row, column, total, extreme = 0
        for t in range(size):
            sums[t] = 0
            for j in range(self.c):
                unfilled[j * size + t] = self.columns[j]
        for i in range(self.r):
            for t in range(size):
                needed[t], pool[t] = self.rows[i], remaining
            remaining -= self.rows[i]
            for j in range(self.c):
                left = unfilled + j * size
                if i == self.r - 1 or j == self.c - 1:
                    memcpy(x, left if i == self.r - 1 else &needed[0], size * sizeof(double))
                else:
                    for t in range(size):
                        x[t] = (needed[t] + 1) * (left[t] + 1) / (pool[t] + 2)
                    for t in range(size):
                        row, column, total = <idx> needed[t], <idx> left[t], <idx> pool[t]
                        mode = max(min(<idx> x[t], row, column), row + column - total)
                        batch.a[t], batch.log_p[t] = mode, self.log_chance(mode, row, column, total)
                    for t in range(size):
                        batch.b[t], batch.c[t] = needed[t] - batch.a[t], left[t] - batch.a[t]
                        batch.d[t] = pool[t] - needed[t] - batch.c[t]
                    shift_from_modes(&batch, size, &state)
                    for t in range(size):
                        x[t] = batch.a[t] + batch.shift[t]
                self.add_terms(sums, x, size, i, j)
                for t in range(size):
                    pool[t] -= left[t]
                    left[t] -= x[t]
                    needed[t] -= x[t]
        for t in range(size):
            extreme += sums[t] >= self.threshold
        return extreme
