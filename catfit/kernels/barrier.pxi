# The iteration of constrained.pxi: the start, the line search and the fall of the barrier.

cdef class ConstrainedFit(Groups):
    cdef double epsilon
    cdef idx cells

    def __init__(self, groups):
        self.gather(groups, ConstrainedGroup)
        for g in range(self.n_groups):
            self.cells += (<Group> self.members[g]).units * (<Group> self.members[g]).chain.r

    cdef int run(self, Pass task, double length, const double* beta) except -1 nogil:
        cdef idx g
        for g in range(self.n_groups):
            (<ConstrainedGroup> self.members[g]).task = task
            (<ConstrainedGroup> self.members[g]).length = length
            (<ConstrainedGroup> self.members[g]).epsilon = self.epsilon
        return self.sweep(beta)

    cdef double search(self, double* beta, double length, double total) except -1 nogil:
        """Halve the step until the merit does not rise, and take it. Returns its length."""
        cdef const double* peak = (<Group> self.members[0]).stripes.peak
        cdef idx g
        self.run(MERIT, 0, beta)
        cdef double bound = self.value + MERIT_ROUNDING * (total + 10 * peak[0])
        while length > SHORTEST_STEP:
            copy(self.trial, beta, self.v)
            axpy(self.trial, length, self.step, self.v)
            if self.run(MERIT, length, self.trial) and self.value <= bound:
                copy(beta, self.trial, self.v)
                for g in range(self.n_groups):
                    (<ConstrainedGroup> self.members[g]).advance()
                return length
            length /= 2
        return 0

    cdef int refit(
        self, const double* counts, double* beta, double* pi, double tol, idx max_iter, Progress* end
    ) except -1 nogil:
        cdef idx g, j, at = 0, n_empty = 0
        cdef double total = 0, unit = INFINITY
        for j in range(self.cells):
            total += counts[j]
            n_empty += counts[j] == 0
        for g in range(self.n_groups):
            unit = min(unit, (<ConstrainedGroup> self.members[g]).take(counts + at, pi + at))
            at += (<Group> self.members[g]).units * (<Group> self.members[g]).chain.r
        self.epsilon = unit / 2 if n_empty else 0
        for g in range(self.n_groups):
            (<ConstrainedGroup> self.members[g]).begin(self.epsilon)
        end[0] = Progress(False, -1, INFINITY)
        if self.run(LINEARISE, 0, beta):
            self.solve_step(BETA_RIDGE)
            axpy(beta, 1, self.step, self.v)
            self.iterate(beta, n_empty, total, tol, max_iter, end)
        return 0

    cdef int iterate(
        self, double* beta, idx n_empty, double total, double tol, idx max_iter, Progress* end
    ) except -1 nogil:
        cdef const double* peak = (<Group> self.members[0]).stripes.peak
        cdef double decrement, length, least = LAST_BARRIER * self.epsilon
        cdef int since = 0, settled = 0
        cdef bint centred, overdue
        end.n_iter = 0
        while not end.converged and end.n_iter < max_iter and self.run(LINEARISE, 0, beta):
            end.n_iter += 1
            self.solve_step(BETA_RIDGE)
            self.run(DIRECTION, 0, self.step)
            decrement, end.gap = self.value, peak[1]
            if not isfinite(decrement):
                break
            length = self.search(beta, TO_BOUNDARY / max(TO_BOUNDARY, peak[0]), total)
            centred = decrement < CENTRED * self.epsilon * n_empty
            since += 1
            overdue = since >= (CENTRED_PATIENCE if centred else PATIENCE)
            if self.epsilon > least and ((centred and length > FULL_STEP) or overdue):
                self.epsilon, since = max(least, self.epsilon / 10), 0
            elif self.epsilon == least:
                # If β is infinite, vanishing cells never settle, though they no longer affect the rest.
                settled = settled + 1 if centred else max(settled - 1, 0)
                end.converged = end.gap <= tol or settled >= SETTLED
        return 0

    def fit(self, counts, double tol, idx max_iter, fixed=None):
        """β, π and the progress for each row of counts, which has the groups end to end; and the last covariance.

        Where F is undefined at the start, the number of steps is -1. The parameters keep their values in `fixed`,
        unless those are NaN.
        """
        require(len(counts) > 0, "no counts")
        cdef double[:, ::1] beta = np.zeros((len(counts), self.v)), cov = np.zeros((self.v, self.v))
        cdef idx j
        require(fixed is None or np.shape(fixed) == (self.v,), "the fixed values")
        for j in () if fixed is None else np.flatnonzero(~np.isnan(fixed)):
            beta[:, j] = <double> fixed[j]
            self.floor[j] = INFINITY  # no pivot is so large
        pi, ends = fit_stack(self, counts, self.cells, beta, self.cells, tol, max_iter)
        cdef idx last = len(counts) - 1
        if ends[last, 1] >= 0:
            with nogil:
                self.run(COVARIANCE, 0, &beta[last, 0])
                self.solve_step(BETA_RIDGE)
                self.factored.invert(&cov[0, 0])
        return np.asarray(beta), pi, ends, np.asarray(cov)
