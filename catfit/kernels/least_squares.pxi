# Weighted least squares, block by block. Fast twin of reference.gsk.fit.
#
# S is block diagonal, so X'S⁻¹X and X'S⁻¹F are sums over the populations. One pass gets F, the block of
# S and its inverse, and accumulates; a second one sums the weighted squares of the residuals.

cdef class Group(Panels):
    """Populations that share a response function of q values, with their rows of the design."""

    cdef Chain chain
    cdef idx q

    cdef int lay_out_copies(self, Z, idx units, idx copies, idx work, double cost) except -1:
        require(copies > 0, "copies")
        self.lay_out(Z, units, [0] * copies, [Z.shape[1]] * copies, work, cost)
        require(self.m * copies == self.q, "the design needs a row for each function")
        self.serial = self.serial or (self.chain is not None and self.chain.custom)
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
            self.members[g] = <void*> group
        # The first group's sums receive those of the others.
        self.gradient, self.information = (<Group> groups[0]).gradient, (<Group> groups[0]).information
        return self.prepare_solver()

    cdef int sweep(self, const double* beta) except -1 nogil:
        """Sweep all groups and add up. Returns whether every population could be handled."""
        cdef Stripe* total = (<Group> self.members[0]).stripes
        cdef Stripe* s
        cdef idx g
        for g in range(self.n_groups):
            (<Group> self.members[g]).beta = beta
            (<Group> self.members[g]).sweep()
            s = (<Group> self.members[g]).stripes
            if s.failed >= 0:
                self.failed = g
                return False
            if g:
                axpy(total.sums, 1, s.sums, 1 + self.v + self.v * self.v)
                total.peak[0], total.peak[1] = max(total.peak[0], s.peak[0]), max(total.peak[1], s.peak[1])
        self.value = total.sums[0]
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
        self.q = q
        self.lay_out_copies(Z, units, copies, work, cost)
        self.saved = <double*> self.hold(np.empty(units * q * (q + 3) // 2))

    cdef int visit(self, Stripe* s) except -1 nogil:
        cdef double* F = self.saved + s.first * self.q * (self.q + 3) // 2
        cdef double* W = F + self.q * s.n
        if self.beta:
            predict(self, s)
            add_residual_squares(s, F, W, self.q)
        elif weigh_panel(self, s, F, W):
            copy(s.weight, W, s.n * self.q * (self.q + 1) // 2)
            apply_weights(s, F, W, self.q)
            accumulate(self, s)
        return 0


cdef inline inlined_int weigh(WeightedGroup group, Stripe* s, double* F, double* W, idx q) except -1 nogil:
    """Fill in F and S⁻¹ for a panel. Returns whether all its blocks are defined and regular."""
    cdef double* S = s.work
    cdef double* L = S + q * q
    cdef double* inverse = L + q * q
    cdef double* floor = inverse + q * q
    cdef double* tape = floor + q
    cdef const double* values
    cdef idx i, a, b, unit, n = s.n
    for i in range(n):
        unit = s.first + i
        s.culprit = -1
        if group.counts:
            values = group.counts + (group.replicate * group.units + unit) * group.chain.r
            if not moments(group.chain, values, q, S, floor, tape):
                s.failed = unit
                return False
            values = tape + group.chain.length - q
        else:
            values = group.given_F + unit * q
            copy(S, group.given_S + unit * q * q, q * q)
            zero(floor, q)
        for a in range(q):
            floor[a] = max(1e-11 * S[a * q + a], 1e-14 * floor[a])
            F[a * n + i] = values[a]
        s.culprit = factor_rows(L, S, floor, q) if q <= LARGE else factor(L, S, floor, q)
        if s.culprit >= 0:
            s.failed = unit
            return False
        if q <= LARGE:
            invert_rows(inverse, L, q)
        else:
            invert(inverse, L, q)
        for a in range(q):
            for b in range(a + 1):
                W[packed(a, b) * n + i] = inverse[a * q + b]
    return True


cdef cloned_int weigh_panel(WeightedGroup group, Stripe* s, double* F, double* W) except -1 nogil:
    # With q known at compile time, the tiny loops unroll.
    if group.q == 1:
        return weigh(group, s, F, W, 1)
    if group.q == 2:
        return weigh(group, s, F, W, 2)
    if group.q == 3:
        return weigh(group, s, F, W, 3)
    if group.q == 4:
        return weigh(group, s, F, W, 4)
    return weigh(group, s, F, W, group.q)


cdef cloned_void apply_weights(Stripe* s, const double* x, const double* W, idx q) noexcept nogil:
    """score = W x, unit by unit."""
    cdef idx a, b, i, n = s.n
    cdef const double* w
    cdef double* score = s.score
    zero(score, q * n)
    for a in range(q):
        for b in range(q):
            w = W + packed(a, b) * n
            for i in range(n):
                score[a * n + i] += w[i] * x[b * n + i]


cdef cloned_void add_residual_squares(Stripe* s, const double* F, const double* W, idx q) noexcept nogil:
    axpy(s.eta, -1, F, q * s.n)
    apply_weights(s, s.eta, W, q)
    s.sums[0] += dot(s.eta, s.score, q * s.n)


cdef class LeastSquares(Groups):
    def __init__(self, groups):
        self.gather(groups, WeightedGroup)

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
                    self.sweep(self.step)
                    chi2[b] = self.value
                    if b == replicates - 1:
                        invert(&cov[0, 0], self.L, self.v)
        return np.asarray(beta), np.asarray(chi2), np.asarray(cov)
