# Passes over the rows of a design, one cache-sized panel at a time: the products Xb, X'v and X'WX.
#
# A unit (a population, or a subject) has m rows of Z and m × c functions: function t * c + f uses row t
# and copy f of the coefficients, which covers the columns low[f] to high[f]. X itself is never formed.
# Within a panel every quantity is a vector over the units, so the inner loops vectorise.
#
# Panels are dealt to a number of stripes that depends on the problem alone. Threads take whole stripes,
# whose sums are added in order, so the result does not depend on the number of threads.

from cython.parallel cimport prange

# These three are numbers of operations.
cdef extern from * nogil:
    const double PANEL_WORK "3e6"  # the most in one panel, so that costly units still spread over the stripes
    const double STRIPE_WORK "4e5"  # the least in a stripe that repays its own sums and thread
    const double SHARE_WORK "2e7"  # what a stripe does between two chances for Ctrl-C

cdef enum:
    WIDE_COLUMNS = 100  # BLAS is quicker for a design with more columns than this,
    WIDE_PARAMETERS = 800  # or with more parameters
    WIDE_UNITS = 256  # units in a panel for BLAS
    WIDE_BATCH = 128  # weighted columns in one call of BLAS
    PANEL_ENTRIES = 3072  # entries of Z in any other panel, which then stays in the first cache,
    FEWEST_UNITS = 16  # but with enough units to vectorise,
    MOST_UNITS = 128  # and no more than pay
    PANEL_WEIGHTS = 1 << 20  # the most entries in the q × q weights of a panel, which bounds its memory
    MOST_STRIPES = 8  # each has its own copy of the information

cdef struct Stripe:
    idx first       # the current panel: its first unit,
    idx n           # and how many it has
    double* z       # [column][t][unit]
    double* wz      # the same, weighted
    double* eta     # [function][unit]
    double* score   # [function][unit]
    double* weight  # [packed pair of functions][unit]
    double* work    # for the subclass
    double* sums    # the value, then the gradient, then the information
    double peak[2]  # maxima, for the subclass
    idx failed      # the first unit that could not be handled, or -1,
    idx culprit     # and its function, or -1 if a function is undefined
    char apart[64]  # so that two threads do not write to one cache line


cdef class Panels(Objective):
    cdef const double* Z
    cdef idx row_stride, column_stride, units, m, k, c, width, n_stripes
    cdef const idx* low
    cdef const idx* high
    cdef idx* at
    cdef const double* centre
    cdef const double* scale
    cdef const double* beta
    cdef double cost  # operations per unit
    cdef bint wide, serial
    cdef Stripe* stripes

    cdef int lay_out(self, Z, idx units, low, high, idx work, double cost) except -1:
        Z = np.require(Z, np.float64, "A")
        cdef const double[:, :] view = Z
        require(units > 0 and view.shape[0] >= units and view.shape[0] % units == 0, "rows of the design")
        self.arrays.append(Z)
        self.units, self.m, self.k, self.c = units, view.shape[0] // units, view.shape[1], len(low)
        self.Z = &view[0, 0]
        self.row_stride, self.column_stride = view.strides[0] // 8, view.strides[1] // 8
        self.low, self.high = self.indices(low, self.c, self.k + 1), self.indices(high, self.c, self.k + 1)
        self.at = <idx*> self.structs(self.c + 1, sizeof(idx))
        cdef idx f, j, q = self.m * self.c
        for f in range(self.c):
            require(self.low[f] <= self.high[f], "column ranges")
            self.at[f + 1] = self.at[f] + self.high[f] - self.low[f]
        self.v = self.at[self.c]
        self.centre, self.scale = self.doubles(self.k), self.reals(np.ones(self.k), self.k)

        # A wide design goes to BLAS, whose own threads must not start inside ours.
        self.wide = self.serial = self.k > WIDE_COLUMNS or self.v > WIDE_PARAMETERS
        self.cost = cost + self.m * self.v * self.v // 4 + q * q * (self.k + 1)
        cdef idx cached = PANEL_ENTRIES // (self.m * self.k + 1) // 8 * 8
        self.width = WIDE_UNITS if self.wide else max(<idx> FEWEST_UNITS, min(<idx> MOST_UNITS, cached))
        self.width = max(1, min(self.width, units, <idx> (PANEL_WORK / cost), PANEL_WEIGHTS // (q * q)))
        if 8 < self.width < units:
            self.width -= self.width % 8
        cdef idx repaid = <idx> (units * self.cost / STRIPE_WORK)
        self.n_stripes = 1 if self.serial else max(1, min(<idx> MOST_STRIPES, units // self.width, repaid))
        self.stripes = <Stripe*> self.structs(self.n_stripes, sizeof(Stripe))
        cdef Stripe* s
        for j in range(self.n_stripes):
            s = self.stripes + j
            s.z = self.doubles(self.width * (self.m * 2 * self.k + 2 * q + q * (q + 1) // 2))
            s.wz = s.z + self.width * self.m * self.k
            s.eta = s.wz + self.width * self.m * self.k
            s.score = s.eta + self.width * q
            s.weight = s.score + self.width * q
            s.work = self.doubles(work + 1 + self.v + self.v * self.v + 8)
            s.sums = s.work + work
        self.gradient = self.stripes.sums + 1
        self.information = self.gradient + self.v
        return 0

    cdef int visit(self, Stripe* s) except -1 nogil:
        """Handle one panel, whose rows of Z are loaded."""
        return 0

    cdef int run(self, Stripe* s, idx first, idx last) except -1 nogil:
        while first < last and s.failed < 0:
            s.first, s.n = first, min(self.width, last - first)
            load_panel(self, s)
            self.visit(s)
            first += s.n
        return 0

    cdef int sweep(self) except -1 nogil:
        """Visit every panel. The totals, and the first failure, end up in the first stripe."""
        cdef idx j, first = 0, n_sums = 1 + self.v + self.v * self.v
        cdef idx share = self.width * max(1, <idx> (SHARE_WORK / (self.cost * self.width)))
        cdef int n_threads = 1 if self.serial else min(threads(), self.n_stripes)
        cdef Stripe* s = self.stripes
        for j in range(self.n_stripes):
            zero(s[j].sums, n_sums)
            s[j].failed, s[j].peak[0], s[j].peak[1] = -1, 0, 0
        while first < self.units:
            share = min(share, (self.units - first + self.n_stripes - 1) // self.n_stripes)
            if n_threads > 1:
                for j in prange(self.n_stripes, num_threads=n_threads, schedule="dynamic"):
                    self.run(s + j, first + j * share, min(self.units, first + (j + 1) * share))
            else:
                for j in range(self.n_stripes):
                    self.run(s + j, first + j * share, min(self.units, first + (j + 1) * share))
            first += share * self.n_stripes
            self.poll(share * self.n_stripes * self.cost)
        for j in range(1, self.n_stripes):
            axpy(s.sums, 1, s[j].sums, n_sums)
            s.peak[0], s.peak[1] = max(s.peak[0], s[j].peak[0]), max(s.peak[1], s[j].peak[1])
            if s[j].failed >= 0 and (s.failed < 0 or s[j].failed < s.failed):
                s.failed, s.culprit = s[j].failed, s[j].culprit
        self.value = s.sums[0]
        mirror_blocks(self)
        return 0


cdef inline bint symmetric(Panels p, idx f, idx g) noexcept nogil:
    """Whether the block of X'WX for two copies is symmetric, so that its upper half is enough."""
    return f == g or (p.m == 1 and p.low[f] == p.low[g] and p.high[f] == p.high[g])


cdef void mirror_blocks(Panels p) noexcept nogil:
    cdef idx f, g
    for f in range(p.c):
        for g in range(f + 1, p.c):
            if symmetric(p, f, g):
                mirror(p.information + p.at[f] * p.v + p.at[g], p.high[f] - p.low[f], p.v)
    mirror(p.information, p.v, p.v)


cdef cloned_void load_panel(Panels p, Stripe* s) noexcept nogil:
    """Copy the panel's rows of Z, centred and scaled."""
    cdef idx i, j, t, n = s.n, stride = p.m * p.row_stride
    cdef const double* source
    cdef double* z = s.z
    cdef double centre, scale
    for j in range(p.k):
        centre, scale = p.centre[j], p.scale[j]
        for t in range(p.m):
            source = p.Z + s.first * stride + t * p.row_stride + j * p.column_stride
            if stride == 1:
                for i in range(n):
                    z[i] = (source[i] - centre) * scale
            else:
                for i in range(n):
                    z[i] = (source[i * stride] - centre) * scale
            z += n


cdef cloned_void predict(Panels p, Stripe* s) noexcept nogil:
    """eta = X beta."""
    cdef idx f, j, t, n = s.n
    zero(s.eta, p.m * p.c * n)
    for t in range(p.m):
        for f in range(p.c):
            for j in range(p.low[f], p.high[f]):
                axpy(s.eta + (t * p.c + f) * n, p.beta[p.at[f] + j - p.low[f]], s.z + (j * p.m + t) * n, n)


cdef inline inlined_void weigh_column(Panels p, Stripe* s, idx f, idx g, idx j, double* wz) noexcept nogil:
    """Column j of Z, times the weights between the copies f and g."""
    cdef idx i, t, u, n = s.n
    cdef const double* w
    cdef const double* z
    for t in range(p.m):
        w, z = s.weight + packed(t * p.c + f, g) * n, s.z + j * p.m * n
        for i in range(n):
            wz[t * n + i] = w[i] * z[i]
        for u in range(1, p.m):
            w, z = s.weight + packed(t * p.c + f, u * p.c + g) * n, s.z + (j * p.m + u) * n
            for i in range(n):
                wz[t * n + i] += w[i] * z[i]


cdef cloned_void accumulate(Panels p, Stripe* s) noexcept nogil:
    """Add X' score to the gradient, and X' weight X to the upper half of the information."""
    cdef idx f, g, j, t, first, columns, rows, n = s.n, m = p.m, v = p.v
    for f in range(p.c):
        for j in range(p.low[f], p.high[f]):
            for t in range(m):
                s.sums[1 + p.at[f] + j - p.low[f]] += dot(s.score + (t * p.c + f) * n, s.z + (j * m + t) * n, n)
        for g in range(f, p.c):
            first = 0
            while first < p.high[g] - p.low[g]:
                columns = min(<idx> WIDE_BATCH if p.wide else 3, p.high[g] - p.low[g] - first)
                for j in range(columns):
                    weigh_column(p, s, f, g, p.low[g] + first + j, s.wz + j * m * n)
                rows = first + columns if symmetric(p, f, g) else p.high[f] - p.low[f]
                add_dots(
                    s.sums + 1 + v + p.at[f] * v + p.at[g] + first, v,
                    s.z + p.low[f] * m * n, rows, s.wz, columns, m * n,
                )
                first += columns
