# Weighted least squares, block by block. Fast twin of reference.gsk.fit.
#
# S is block diagonal, so X'S⁻¹X and X'S⁻¹F are sums over the populations. One pass gets F, the block of
# S and its inverse, and accumulates. The residual chi-square is F'S⁻¹F - b'X'S⁻¹F; where that would cancel
# more than three digits, a second pass sums the weighted squares of the residuals instead.

cdef extern from * nogil:
    const double PIVOT_OF_VARIANCE "1e-11"  # a function left with less of its variance depends on the others
    const double PIVOT_OF_MAGNITUDE "1e-14"  # a variance below this much of the terms that cancel in it is zero
    const double MOST_CANCELLATION "1e3"  # a chi-square this many times smaller than its terms is summed afresh

cdef enum:
    LANE_ROOM = 20000  # doubles of work space for a population: with more, LANES of them overflow the cache


cdef class Group(Panels):
    """Populations that share a response function of q values, with their rows of the design."""

    cdef Chain chain
    cdef idx q

    cdef int lay_out_copies(self, Z, idx units, idx copies, idx rows, idx work, double cost) except -1:
        require(copies > 0, "copies")
        self.lay_out(Z, units, [0] * copies, [Z.shape[1]] * copies, work, cost)
        require(self.m * copies == rows, "the design needs a row for each function")
        self.serial = self.serial or (self.chain is not None and self.chain.calls_python)
        return 0


cdef class Groups(Objective):
    """Groups that share their coefficients."""

    cdef void** members
    cdef idx n_groups, failed

    cdef int gather(self, groups, kind) except -1:
        groups = tuple(groups)
        require(len(groups) > 0 and all([isinstance(g, kind) for g in groups]), "groups")
        self.arrays.append(groups)
        self.n_groups, self.v = len(groups), (<Group> groups[0]).v
        self.members = <void**> self.structs(self.n_groups, sizeof(void*))
        for g, group in enumerate(groups):
            require((<Group> group).v == self.v, "the groups differ in their parameters")
            require((<Group> group).host in (None, groups[0]), "only the first group can be a host")
            self.members[g] = <void*> group
        # The first group's sums receive those of the others.
        self.gradient, self.information = (<Group> groups[0]).gradient, (<Group> groups[0]).information
        blocks = [(<Group> group).blocks for group in groups]
        return self.prepare_solver(None if any([own is None for own in blocks]) else blocks[0])

    cdef int sweep(self, const double* beta) except -1 nogil:
        """Sweep all groups and add up. Returns whether every population could be handled."""
        cdef Stripe* total = (<Group> self.members[0]).stripes
        cdef double* totals = (<Group> self.members[0]).totals
        cdef Stripe* s
        cdef idx g
        cdef bint apart
        for g in range(self.n_groups):
            (<Group> self.members[g]).beta = beta
            (<Group> self.members[g]).sweep()
            s = (<Group> self.members[g]).stripes
            if s.failed >= 0:
                self.failed = g
                return False
            if g:
                apart = s.summed and (<Group> self.members[g]).host is None
                axpy(totals, 1, (<Group> self.members[g]).totals, 1 + apart * self.v * (1 + self.v))
                total.peak[0], total.peak[1] = max(total.peak[0], s.peak[0]), max(total.peak[1], s.peak[1])
        self.value = totals[0]
        return True

    def failure(self):
        """The group, row and function of the last failure; the function is -1 if it was undefined."""
        cdef Stripe* s = (<Group> self.members[self.failed]).stripes
        return self.failed, s.failed, s.culprit


cdef class WeightedGroup(Group):
    """Either replicates × populations × counts with a chain, or F with the blocks of S."""

    cdef const double* counts
    cdef const double* given_F
    cdef const double* given_S
    cdef double* saved  # F and the packed S⁻¹ of every panel, as vectors over its units
    cdef idx replicates, replicate
    cdef bint in_lanes

    def __init__(self, Z, idx copies, Chain chain, values, S=None):
        self.chain = chain
        self.replicates, units, size = np.shape(values)
        cdef idx q = size if chain is None else chain.q
        cdef idx work = 3 * q * q + 2 * q
        cdef double cost = 100 + <double> q * q * q
        require(q > 0, "no functions")
        if chain is None:
            self.given_F, self.given_S = self.reals(values, units * q), self.reals(S, units * q * q)
        else:
            self.counts = self.reals(values, self.replicates * units * chain.r)
            work += moments_room(chain)
            cost += <double> q * (chain.entries + q * chain.r)
        self.q, self.in_lanes = q, chain is not None and not chain.custom and units >= LANES and work < LANE_ROOM
        self.lay_out_copies(Z, units, copies, q, work * (LANES if self.in_lanes else 1), cost)
        self.saved = <double*> self.hold(np.empty(units * q * (q + 3) // 2))

    cdef int visit(self, Stripe* s) except -1 nogil:
        cdef double* F = self.saved + s.first * self.q * (self.q + 3) // 2
        cdef double* W = F + self.q * s.n
        if self.beta:
            predict(self, s)
            axpy(s.eta, -1, F, self.q * s.n)
            add_squares(s, s.eta, W, self.q)
        elif (self.in_lanes and weigh_in_lanes(self, s, F, W)) or weigh(self, s, F, W):
            copy(s.weight, W, s.n * self.q * (self.q + 1) // 2)
            add_squares(s, F, W, self.q)
            accumulate(self, s)
        return 0


cdef inline double least_pivot(double variance, double magnitude) noexcept nogil:
    """What is left of a variance below this is rounding error."""
    return max(PIVOT_OF_VARIANCE * variance, PIVOT_OF_MAGNITUDE * magnitude)


cdef cloned_int weigh(WeightedGroup group, Stripe* s, double* F, double* W) except -1 nogil:
    """Fill in F and S⁻¹ for a panel. Returns whether all its blocks are defined and regular, or notes which not."""
    cdef idx i, a, b, unit, n = s.n, q = group.q
    cdef double* S = s.work
    cdef double* L = S + q * q
    cdef double* inverse = L + q * q
    cdef double* floor = inverse + q * q
    cdef double* tape = floor + q
    cdef const double* values
    for i in range(n):
        unit = s.first + i
        if group.counts:
            copy(tape, group.counts + (group.replicate * group.units + unit) * group.chain.r, group.chain.r)
            if not moments(group.chain, tape, S, floor, 1):
                s.failed, s.culprit = unit, -1
                return False
            values = tape + group.chain.length - q
        else:
            values = group.given_F + unit * q
            copy(S, group.given_S + unit * q * q, q * q)
            zero(floor, q)
        for a in range(q):
            floor[a], F[a * n + i] = least_pivot(S[a * q + a], floor[a]), values[a]
        s.culprit = factor(L, S, floor, q)
        if s.culprit >= 0:
            s.failed = unit
            return False
        invert(inverse, L, q)
        for a in range(q):
            for b in range(a + 1):
                W[packed(a, b) * n + i] = inverse[a * q + b]
    return True


cdef inline inlined_int sweep_lanes(double* S, const double* floor, double* column, idx q) noexcept nogil:
    """Turn the lower triangle of S into that of -S⁻¹ by the sweep operator. Returns whether every pivot is sound."""
    cdef double scale[LANES]
    cdef double part[LANES]
    cdef idx a, b, k, lane
    cdef bint sound = True
    for k in range(q):
        for a in range(q):
            copy(column + a * LANES, S + (max(a, k) * q + min(a, k)) * LANES, LANES)
        for lane in range(LANES):
            sound &= column[k * LANES + lane] > floor[k * LANES + lane]
        for lane in range(LANES):
            scale[lane] = -1 / column[k * LANES + lane]
        for a in range(q):
            for lane in range(LANES):
                part[lane] = column[a * LANES + lane] * scale[lane]
            for b in range(a + 1):
                add_lanes(S + (a * q + b) * LANES, part, column + b * LANES, LANES)
            for lane in range(LANES):
                column[(q + a) * LANES + lane] = -part[lane]
        copy(column + (q + k) * LANES, scale, LANES)
        for a in range(q):
            copy(S + (max(a, k) * q + min(a, k)) * LANES, column + (q + a) * LANES, LANES)
    return sound


cdef cloned_int weigh_in_lanes(WeightedGroup group, Stripe* s, double* F, double* W) except -1 nogil:
    """As weigh, for several populations at once. If one fails, it leaves it to weigh to find out which."""
    cdef idx a, b, lane, start, first, n = s.n, q = group.q, r = group.chain.r
    cdef const double* counts = group.counts + (group.replicate * group.units + s.first) * r
    cdef double* S = s.work
    cdef double* floor = S + q * q * LANES
    cdef double* column = floor + q * LANES
    cdef double* tape = column + 2 * q * LANES
    if n < LANES:
        return False
    for start in range((n + LANES - 1) // LANES):
        first = min(start * LANES, n - LANES)  # the last lanes may overlap those before
        for a in range(r):
            for lane in range(LANES):
                tape[a * LANES + lane] = counts[(first + lane) * r + a]
        if not moments(group.chain, tape, S, floor, LANES):
            return False
        for a in range(q):
            copy(F + a * n + first, tape + (group.chain.length - q + a) * LANES, LANES)
            for lane in range(LANES):
                floor[a * LANES + lane] = least_pivot(S[(a * q + a) * LANES + lane], floor[a * LANES + lane])
        if not sweep_lanes(S, floor, column, q):
            return False
        for a in range(q):
            for b in range(a + 1):
                for lane in range(LANES):
                    W[packed(a, b) * n + first + lane] = -S[(a * q + b) * LANES + lane]
    return True


cdef cloned_void add_squares(Stripe* s, const double* x, const double* W, idx q) noexcept nogil:
    """score = W x, unit by unit, and add x'Wx to the value."""
    cdef idx a, b, i, n = s.n
    cdef const double* w
    cdef double* score = s.score
    zero(score, q * n)
    for a in range(q):
        for b in range(q):
            w = W + packed(a, b) * n
            for i in range(n):
                score[a * n + i] += w[i] * x[b * n + i]
    s.sums[0] += dot(x, score, q * n)


cdef class LeastSquares(Groups):
    def __init__(self, groups):
        self.gather(groups, WeightedGroup)

    cdef int subtract_fit(self) except -1 nogil:
        """Turn value from F'S⁻¹F into the residual chi-square. Rounding errors are relative to `size` squared."""
        cdef double size = sqrt(self.value)
        cdef idx j
        for j in range(self.v):
            size += fabs(self.step[j]) * sqrt(self.information[j * self.v + j])
        self.value -= dot(self.step, self.gradient, self.v)
        if not MOST_CANCELLATION * self.value > size * size:
            self.sweep(self.step)
        return 0

    def fit(self):
        """β and the residual chi-square of each replicate (NaN if it failed), and the last covariance."""
        cdef idx b, g, replicates = (<WeightedGroup> self.members[0]).replicates
        for g in range(self.n_groups):
            require((<WeightedGroup> self.members[g]).replicates == replicates, "replicates")
        cdef double[:, ::1] beta = np.full((replicates, self.v), NAN), cov = np.full((self.v, self.v), NAN)
        cdef double[::1] chi2 = np.full(replicates, NAN)
        with nogil:
            for b in range(replicates):
                for g in range(self.n_groups):
                    (<WeightedGroup> self.members[g]).replicate = b
                if self.sweep(NULL) and self.solve_step(0):
                    copy(&beta[b, 0], self.step, self.v)
                    self.subtract_fit()
                    chi2[b] = self.value
                    if b == replicates - 1:
                        self.factored.invert(&cov[0, 0])
        return np.asarray(beta), np.asarray(chi2), np.asarray(cov)
