# Tables with fixed margins: how the tests order them, and the law of a 2 × 2 table. Fast twin of
# reference.independence and reference.fourfold.sum_law.
#
# A 2 × 2 table is (a + u, b - u; c - u, d + u) for the observed cells and a whole number u.

cimport cython
from libc.math cimport INFINITY, M_PI, copysign, exp, floor, lgamma, log, log1p

cdef enum Ordering:
    BY_PEARSON, BY_LR, BY_FISHER

cdef enum:
    SERIES_FROM = 32  # from here on, four terms of Stirling's series are exact to rounding

cdef extern from * nogil:
    const double TIED "1e-7"  # tables whose statistics or probabilities differ by a smaller share are equally extreme
    const double NEGLIGIBLE "1e-20"  # a probability below this share of the observed table's adds nothing to a p-value
    const double LEAST_WEIGHT "1e-305"  # a share of the mode's probability that is about to underflow

cdef double small_rests[SERIES_FROM]


cdef void tabulate_rests() noexcept nogil:
    cdef int n
    for n in range(1, SERIES_FROM):
        small_rests[n] = lgamma(n + 1) - n * log(n) + n


tabulate_rests()


cdef inline inlined_double is_positive(double x) noexcept nogil:
    """1 from +0 up, and else 0, without a branch."""
    return 0.5 + copysign(0.5, x)


cdef double stirling_rest(double n) noexcept nogil:
    """log n! - (n log n - n)."""
    if n < SERIES_FROM:
        return small_rests[<int> n]
    cdef double m = 1 / (n * n)
    return 0.5 * log(2 * M_PI * n) + (1.0 / 12 - m * (1.0 / 360 - m * (1.0 / 1260 - m / 1680))) / n


cdef double cell_term(Ordering ordering, double n, double e) noexcept nogil:
    """A cell's part of X², of G², or of -log P. Each is small near e, so huge counts keep their digits."""
    if ordering == BY_PEARSON:
        return (n - e) * (n - e) / e
    return 2 * half_deviance(n, e) if ordering == BY_LR else half_deviance(n, e) + stirling_rest(n)


cdef inline double next_ratio(double a, double b, double c, double d, double u) noexcept nogil:
    """P(u + 1) / P(u) under independence. With a, d and b, c exchanged, it steps the other way."""
    return (b - u) * (c - u) / ((a + u + 1) * (d + u + 1))


cdef double likeliest(double a, double b, double c, double d, double psi) noexcept nogil:
    """The u of highest probability at an odds ratio of psi."""
    cdef double middle, low = -min(a, d), high = min(b, c)
    while low < high:
        middle = low + floor((high - low) / 2)
        if psi * next_ratio(a, b, c, d, middle) > 1:
            low = middle + 1
        else:
            high = middle
    return low


cdef class Budget(Owner):
    """Counts steps, of two or three nanoseconds each, and raises OverflowError past a limit."""

    cdef readonly double steps
    cdef double limit, next_review

    def __init__(self, double limit):
        self.limit = limit

    @cython.final
    cdef inline int spend(self, double steps) except -1 nogil:
        self.steps += steps
        return self.review() if self.steps > self.next_review else 0

    cdef int review(self) except -1 with gil:
        if self.steps > self.limit:
            raise OverflowError
        self.next_review = min(self.limit, self.steps + POLL_EVERY / 4)
        return PyErr_CheckSignals()

    def charge(self, double steps):
        self.spend(steps)

    def tilted_law(self, double a, double b, double c, double d, double psi, double least):
        """The lowest u whose probability at psi is `least` of the highest or more, and all such probabilities."""
        require(min(a, b, c, d) >= 0 and a + b + c + d < MAX_CELLS and psi > 0, "the table or the odds ratio")
        cdef double mode = likeliest(a, b, c, d, psi)
        a, b, c, d = a + mode, b - mode, c - mode, d + mode
        cdef idx k, below = self.reach(b, a, d, c, 1 / psi, least), above = self.reach(a, b, c, d, psi, least)
        self.spend(20.0 * (below + above))  # for the memory
        cdef double[::1] law = np.empty(below + above + 1)
        cdef double total = 1
        law[below] = 1
        for k in range(above):
            law[below + k + 1] = law[below + k] * psi * next_ratio(a, b, c, d, k)
            total += law[below + k + 1]
        for k in range(below):
            law[below - k - 1] = law[below - k] / psi * next_ratio(b, a, d, c, k)
            total += law[below - k - 1]
        for k in range(law.shape[0]):
            law[k] /= total
        return <idx> mode - below, law.base

    cdef idx reach(self, double a, double b, double c, double d, double psi, double least) except -1 nogil:
        """How many steps up from the mode keep a weight of `least` or more."""
        cdef double weight = psi * next_ratio(a, b, c, d, 0)
        cdef idx k = 0
        while weight >= least and weight > 0:
            k += 1
            weight *= psi * next_ratio(a, b, c, d, k)
            self.spend(3)
        return k

    def tilted_mean(self, const double[:, ::1] cells, double psi):
        """The sum of the means of u at psi, over the columns (a, b, c, d)."""
        require(cells.shape[0] == 4 and np.min(cells) >= 0 and np.sum(cells) < MAX_CELLS and psi > 0, "the cells")
        cdef double a, b, c, d, mode, weight, total, moment, mean = 0
        cdef idx stratum, k
        with nogil:
            for stratum in range(cells.shape[1]):
                a, b, c, d = cells[0, stratum], cells[1, stratum], cells[2, stratum], cells[3, stratum]
                mode = likeliest(a, b, c, d, psi)
                a, b, c, d = a + mode, b - mode, c - mode, d + mode
                weight, total, moment = 1, 1, 0
                for k in range(self.reach(a, b, c, d, psi, NEGLIGIBLE)):
                    weight *= psi * next_ratio(a, b, c, d, k)
                    total, moment = total + weight, moment + (k + 1) * weight
                weight = 1
                for k in range(self.reach(b, a, d, c, 1 / psi, NEGLIGIBLE)):
                    weight *= next_ratio(b, a, d, c, k) / psi
                    total, moment = total + weight, moment - (k + 1) * weight
                mean += mode + moment / total
        return mean


cdef class FixedMargins(Budget):
    """A table of whole counts with no empty row or column, and an ordering of the tables that share its margins."""

    cdef const double[:, ::1] n
    cdef double* rows
    cdef double* columns
    cdef idx r, c
    cdef double total, tolerance
    cdef Ordering ordering

    def __init__(self, const double[:, ::1] n, method, double limit):
        cdef idx i, j
        self.n, self.r, self.c, self.limit = n, n.shape[0], n.shape[1], limit
        self.ordering = <Ordering> <int> ("pearson", "lr", "fisher").index(method)
        self.rows = self.doubles(self.r + self.c)
        self.columns = self.rows + self.r
        for i in range(self.r):
            for j in range(self.c):
                require(n[i, j] >= 0 and n[i, j] == floor(n[i, j]), "counts must be whole")
                self.rows[i] += n[i, j]
                self.columns[j] += n[i, j]
            self.total += self.rows[i]
        for i in range(self.r + self.c):
            require(self.rows[i] > 0, "an empty margin")
        require(self.r > 1 and self.c > 1 and self.total < MAX_CELLS, "the shape or the total")
        self.tolerance = log1p(TIED) if self.ordering == BY_FISHER else TIED * max(1, self.observed(self.ordering))

    @cython.final
    cdef inline double expected(self, idx i, idx j) noexcept nogil:
        return self.rows[i] * self.columns[j] / self.total

    @cython.final
    cdef double observed(self, Ordering ordering) noexcept nogil:
        cdef double total = 0
        cdef idx i, j
        for i in range(self.r):
            for j in range(self.c):
                total += cell_term(ordering, self.n[i, j], self.expected(i, j))
        return total

    cpdef double probability(self) noexcept:
        """That of the observed table."""
        cdef double margins = -stirling_rest(self.total)
        cdef idx i
        for i in range(self.r + self.c):
            margins += stirling_rest(self.rows[i])
        return exp(margins - self.observed(BY_FISHER))

    def fourfold_pvalue(self, int side):
        """The exact p-value of a 2 × 2 table: of u ≥ 0 if side is 1, of u ≤ 0 if it is -1, and else two-sided."""
        require(self.r == 2 and self.c == 2, "a 2 x 2 table")
        cdef double a = self.n[0, 0], b = self.n[0, 1], c = self.n[1, 0], d = self.n[1, 1]
        cdef double mode = likeliest(a, b, c, d, 1), u = mode, seen = 1, weight, total = 0, tail = 0
        cdef double threshold = self.observed(self.ordering) - self.tolerance
        cdef int way
        cdef bint extreme
        with nogil:
            while u != 0 and seen > LEAST_WEIGHT:
                seen *= next_ratio(a, b, c, d, u) if u < 0 else next_ratio(b, a, d, c, -u)
                u += 1 if u < 0 else -1
                self.spend(3)
            seen = seen if u == 0 else 0
            for way in range(-1, 2, 2):
                u, weight = (mode if way < 0 else mode + 1), (1 if way < 0 else next_ratio(a, b, c, d, mode))
                while weight > max(NEGLIGIBLE * seen, LEAST_WEIGHT):
                    if side:
                        extreme = side * u >= 0
                    elif self.ordering == BY_FISHER:
                        extreme = weight <= seen * (1 + TIED)
                    else:
                        extreme = self.moved(u) >= threshold
                        self.spend(15)
                    total += weight
                    tail += weight if extreme else 0
                    weight *= next_ratio(a, b, c, d, u) if way > 0 else next_ratio(b, a, d, c, -u)
                    u += way
                    self.spend(3)
        return tail / total

    @cython.final
    cdef double moved(self, double u) noexcept nogil:
        """The statistic of the 2 × 2 table at u."""
        cdef double total = 0
        cdef idx i, j
        for i in range(2):
            for j in range(2):
                total += cell_term(self.ordering, self.n[i, j] + (u if i == j else -u), self.expected(i, j))
        return total
