# Passes over the rows of a design, one cache-sized panel at a time: the products Xb, X'v and X'WX.
#
# A unit (a population, or a subject) has m rows of Z and m × c functions: function t * c + f uses row t
# and copy f of the coefficients, which covers the columns low[f] to high[f]. X itself is never formed.
# Z is an array, or numbers and codes (`codes.pxi`).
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
    TABLE_WORK = 8  # operations that cost as much as adding to a table
    SUMS_PER_UNIT = 4  # the most that the tables of all stripes may hold together
    WIDE_COLUMNS = 100  # BLAS is quicker for a design with more columns than this,
    WIDE_PARAMETERS = 800  # or with more parameters
    WIDE_UNITS = 256  # units in a panel for BLAS
    WIDE_BATCH = 128  # weighted columns in one call of BLAS
    PANEL_ENTRIES = 3072  # entries of Z in any other panel, which then stays in the first cache,
    FEWEST_UNITS = 16  # but with enough units to vectorise,
    MOST_UNITS = 128  # and no more than pay
    PANEL_WEIGHTS = 1 << 20  # the most entries in the q × q weights of a panel, which bounds its memory
    MOST_STRIPES = 8  # each has its own copy of the information

cdef struct Column:
    const char* start
    idx stride   # in bytes
    bint narrow  # whether it holds single bytes, and not doubles


cdef class Panels(Objective):
    cdef Column* columns  # the k numbers, then the values of the strands
    cdef Codes codes
    cdef object blocks
    cdef idx units, m, k, n_columns, c, width, n_stripes, n_sums
    cdef idx d  # coefficients of the numbers
    cdef const idx* low
    cdef const idx* high
    cdef idx* at
    cdef const double* centre
    cdef const double* scale
    cdef const double* beta
    cdef double* totals  # the value, the gradient and the information
    cdef object kept     # the array that holds them
    cdef Panels host     # if there are codes, another object whose gradient and information receive these too
    cdef double cost     # operations per unit
    cdef bint wide, serial
    cdef bint light      # whether to leave out the information; if set from the start, nothing has room
    cdef Stripe* stripes

    cdef int hold_columns(self, columns, idx rows) except -1:
        cdef idx j
        self.n_columns, self.columns = len(columns), <Column*> self.structs(len(columns), sizeof(Column))
        for j in range(self.n_columns):
            column = columns[j]
            require(column.shape == (rows,) and column.dtype in (np.int8, np.float64), "a column of the design")
            require(column.flags.aligned, "a column is not aligned")
            self.arrays.append(column)
            self.columns[j] = Column(<const char*> <size_t> column.ctypes.data, column.strides[0], column.itemsize == 1)
        return 0

    cdef int hold_matrix(self, Z) except -1:
        Z = np.asarray(Z, np.float64)
        Z = Z if Z.flags.aligned else Z.copy()
        cdef const double[:, :] view = Z
        cdef idx j
        self.arrays.append(Z)
        self.n_columns, self.columns = view.shape[1], <Column*> self.structs(view.shape[1], sizeof(Column))
        for j in range(self.n_columns):
            self.columns[j] = Column(<const char*> &view[0, j], view.strides[0], False)
        return 0

    cdef int read_design(self, Z, low, high) except -1:
        cdef idx f, rows = len(Z)
        copies = Z.copies(low, high) if hasattr(Z, "copies") else None
        if copies is None:
            self.hold_matrix(Z)
            self.k = self.n_columns
        else:
            self.hold_columns(Z.sources, rows)
            self.k, low, high = min(len(Z.numbers), self.n_columns), copies.low, copies.high
        self.low, self.high = self.indices(low, self.c, self.k + 1), self.indices(high, self.c, self.k + 1)
        self.at = <idx*> self.structs(self.c + 1, sizeof(idx))
        for f in range(self.c):
            require(self.low[f] <= self.high[f], "column ranges")
            self.at[f + 1] = self.at[f] + self.high[f] - self.low[f]
        self.v = self.d = self.at[self.c]
        if copies is not None:
            self.codes = Codes()
            self.codes.m, self.codes.c, self.codes.k, self.codes.d = self.m, self.c, self.k, self.d
            self.codes.low, self.codes.high, self.codes.at = self.low, self.high, self.at
            self.codes.lay_out(Z.strands, copies, rows, self.n_columns)
            self.blocks = copies.blocks if self.codes.steady and self.codes.steady[copies.widest] else None
            self.v = self.codes.v
        return 0

    cdef int lay_out(self, Z, idx units, low, high, idx work, double cost) except -1:
        require(units > 0 and len(Z) >= units and len(Z) % units == 0, "rows of the design")
        self.units, self.m, self.c = units, len(Z) // units, len(low)
        self.read_design(Z, low, high)
        cdef idx j, m = self.m, q = m * self.c, d = self.d
        self.n_sums = 1 if self.light else 1 + d + d * d + (self.codes.room if self.codes is not None else 0)
        self.host = None if self.codes is None else self.host
        require(self.host is None or self.host.v == self.v, "the groups differ in their parameters")
        self.kept = np.zeros(1 if self.light or self.host is not None else 1 + self.v + self.v * self.v)
        self.totals = <double*> self.hold(self.kept)
        self.gradient = self.totals + 1 if self.host is None else self.host.gradient
        self.information = self.gradient + self.v

        # A wide design goes to BLAS, whose own threads must not start inside ours.
        self.wide = self.serial = self.k > WIDE_COLUMNS or d > WIDE_PARAMETERS
        self.cost = cost + m * d * d // 4 + q * q * (self.k + 1)
        if self.codes is not None:
            self.cost += TABLE_WORK * m * m * self.codes.n_crosstabs
        cdef idx cached = PANEL_ENTRIES // (m * self.n_columns + 1) // 8 * 8
        self.width = WIDE_UNITS if self.wide else max(<idx> FEWEST_UNITS, min(<idx> MOST_UNITS, cached))
        self.width = max(1, min(self.width, units, <idx> (PANEL_WORK / cost), PANEL_WEIGHTS // (q * q)))
        if 8 < self.width < units:
            self.width -= self.width % 8
        cdef idx repaid = <idx> (units * self.cost / STRIPE_WORK)
        if self.codes is not None:
            repaid = min(repaid, SUMS_PER_UNIT * units // self.n_sums)
        self.n_stripes = 1 if self.serial else max(1, min(<idx> MOST_STRIPES, units // self.width, repaid))
        self.stripes = <Stripe*> self.structs(self.n_stripes, sizeof(Stripe))
        cdef Stripe* s
        for j in range(self.n_stripes):
            s = self.stripes + j
            s.z = self.doubles(self.width * (m * (self.n_columns + 2 * self.k + 1) + 2 * q + q * (q + 1) // 2) + 4)
            s.wz = s.z + self.width * m * self.n_columns
            s.eta = s.wz + self.width * m * (self.k + 1)
            s.score = s.eta + self.width * q
            s.weight = s.score + self.width * q
            s.across = s.weight + self.width * (q * (q + 1) // 2)
            s.work = self.doubles(work + self.width * self.unit_work() + 8)
            s.sums = self.totals if j == 0 and self.codes is None else self.doubles(self.n_sums + 8)
        return 0

    cdef idx unit_work(self) noexcept:
        """The work space that the subclass needs for each unit of a panel, beyond that for the whole."""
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
        cdef idx j, first = 0, n_sums = self.n_sums
        cdef idx share = self.width * max(1, <idx> (SHARE_WORK / (self.cost * self.width)))
        cdef int n_threads = 1 if self.serial else min(threads(), self.n_stripes)
        cdef Stripe* s = self.stripes
        if self.codes is not None and self.beta:
            self.codes.take(self.beta)
        for j in range(self.n_stripes):
            zero(s[j].sums, n_sums)
            s[j].failed, s[j].summed, s[j].peak[0], s[j].peak[1] = -1, False, 0, 0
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
        self.value = self.totals[0] = s.sums[0]
        if s.summed:
            mirror_blocks(self, s.sums + 1 + self.d)
            if self.codes is not None:
                if self.host is None:
                    zero(self.gradient, self.v * (1 if self.light else 1 + self.v))
                self.codes.assemble(self.gradient, s.sums + 1, s.sums + 1 + self.d * (self.d + 1), self.light)
        return 0


cdef inline bint symmetric(Panels p, idx f, idx g) noexcept nogil:
    """Whether the block of X'WX for two copies is symmetric, so that its upper half is enough."""
    return f == g or (p.m == 1 and p.low[f] == p.low[g] and p.high[f] == p.high[g])


cdef void mirror_blocks(Panels p, double* information) noexcept nogil:
    cdef idx f, g
    for f in range(p.c):
        for g in range(f + 1, p.c):
            if symmetric(p, f, g):
                mirror(information + p.at[f] * p.d + p.at[g], p.high[f] - p.low[f], p.d)
    mirror(information, p.d, p.d)


cdef cloned_void load_panel(Panels p, Stripe* s) noexcept nogil:
    """Copy the panel's rows of Z, perhaps centred and scaled."""
    cdef idx i, j, t, stride, n = s.n
    cdef const char* source
    cdef double* z = s.z
    cdef double centre, scale
    for j in range(p.n_columns):
        centre, scale = p.centre[j] if p.centre else 0, p.scale[j] if p.centre else 1
        stride = p.m * p.columns[j].stride
        for t in range(p.m):
            source = p.columns[j].start + s.first * stride + t * p.columns[j].stride
            if p.columns[j].narrow and stride == 1:
                for i in range(n):
                    z[i] = (<const signed char*> source)[i]
            elif p.columns[j].narrow:
                for i in range(n):
                    z[i] = (<const signed char*> source)[i * stride]
            elif stride == sizeof(double):
                for i in range(n):
                    z[i] = ((<const double*> source)[i] - centre) * scale
                if s.first + 2 * n <= p.units:  # the processor follows only a few columns by itself
                    for i in range(0, n, 8):
                        catfit_prefetch(<const double*> source + n + i)
            else:
                for i in range(n):
                    z[i] = ((<const double*> (source + i * stride))[0] - centre) * scale
            z += n


cdef cloned_void predict(Panels p, Stripe* s) noexcept nogil:
    """eta = X beta."""
    cdef idx f, j, t, n = s.n
    cdef const double* beta = p.beta if p.codes is None else p.codes.beta
    zero(s.eta, p.m * p.c * n)
    for f in range(p.c):
        if p.m == 1:
            combine(s.eta + f * n, beta + p.at[f], 1, 1, s.z + p.low[f] * n, p.high[f] - p.low[f], n)
            continue
        for t in range(p.m):
            for j in range(p.low[f], p.high[f]):
                axpy(s.eta + (t * p.c + f) * n, beta[p.at[f] + j - p.low[f]], s.z + (j * p.m + t) * n, n)
    if p.codes is not None:
        predict_items(p.codes, s)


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


cdef cloned_void add_alike(Panels p, Stripe* s, idx alike) noexcept nogil:
    """The blocks among the first copies, which have the same columns: each product of two serves several blocks."""
    cdef idx a, b, i, count, f = 0, g = 0, n = s.n, k = p.high[0] - p.low[0], left = packed(alike, 0)
    cdef const double* z = s.z + p.low[0] * n
    cdef const double* w[6]
    cdef const double* other
    cdef double* blocks[6]
    cdef double sums[12]
    while left:
        count = 5 if left == 10 else min(left, 6)
        for i in range(6):
            w[i], blocks[i] = s.weight, NULL
            if i < count:
                w[i], blocks[i] = s.weight + packed(f, g) * n, s.sums + 1 + p.d * (1 + p.at[g]) + p.at[f]
                f, g = f + (g == f), (g + 1) * (g < f)
        for a in range(k):
            for b in range(a, k, 2):
                other = z + min(b + 1, k - 1) * n
                if count <= 3:
                    catfit_weighted_dots(sums, z + a * n, z + b * n, other, w, 3, n)
                elif count <= 5:
                    catfit_weighted_dots(sums, z + a * n, z + b * n, other, w, 5, n)
                else:
                    catfit_weighted_dots(sums, z + a * n, z + b * n, other, w, 6, n)
                for i in range(count):
                    blocks[i][a * p.d + b] += sums[2 * i]
                    if b + 1 < k:
                        blocks[i][a * p.d + b + 1] += sums[2 * i + 1]
        left -= count


cdef cloned_void accumulate(Panels p, Stripe* s) noexcept nogil:
    """Add X' score to the gradient, and X' weight X to the upper half of the information."""
    cdef idx f, g, j, t, first, columns, rows, alike = 0, n = s.n, m = p.m, d = p.d
    cdef const double* z
    cdef double* block
    s.summed = True
    for f in range(p.c):
        for t in range(m):
            z = s.z + (p.low[f] * m + t) * n
            add_row(s.sums + 1 + p.at[f], s.score + (t * p.c + f) * n, z, p.high[f] - p.low[f], m * n, n)
    if p.codes is not None:
        accumulate_items(p.codes, s, s.sums + 1 + d + d * d, p.light)
    if p.light:
        return
    if p.c > 1 and not p.wide and symmetric(p, 0, 1):
        while alike < p.c and symmetric(p, 0, alike):
            alike += 1
        add_alike(p, s, alike)
    for f in range(p.c):
        for g in range(max(f, alike), p.c):
            block, first = s.sums + 1 + d + p.at[f] * d + p.at[g], 0
            if p.high[f] - p.low[f] == 1:  # an intercept: weigh that, and not all the other columns
                weigh_column(p, s, g, f, p.low[f], s.wz)
                add_row(block, s.wz, s.z + p.low[g] * m * n, p.high[g] - p.low[g], m * n, m * n)
                continue
            while first < p.high[g] - p.low[g] and p.high[f] > p.low[f]:
                columns = min(<idx> WIDE_BATCH if p.wide else 3, p.high[g] - p.low[g] - first)
                for j in range(columns):
                    weigh_column(p, s, f, g, p.low[g] + first + j, s.wz + j * m * n)
                rows = first + columns if symmetric(p, f, g) else p.high[f] - p.low[f]
                add_dots(block + first, d, s.z + p.low[f] * m * n, rows, s.wz, columns, m * n)
                first += columns
