# Maximum likelihood under F(π) = Xβ, population by population. Fast twin of reference.constrained.fit.
#
# This is Newton's method on Lagrange's equations. Like Wedderburn's step, each is a weighted least squares
# fit, with V(π) replaced by the inverse Hessian Ṽ of the Lagrangian along the simplex. Each empty cell
# holds a count ε that falls to nothing (a barrier), and y estimates (n + ε) / π.
#
# The response is tail(A head(π)), where the head acts cell by cell. The Hessian is then D⁻¹ + U'BU: a
# diagonal, plus the tail's Hessian B on the few values u = A head(π), with U = ∂u/∂π. Let V be the
# multinomial-like variance built on D, C = U V U' and G = ∂F/∂u. By Woodbury's identity
#     S = H Ṽ H' = G C T,  where T = (I + BC)⁻¹ G',
#     Δπ = V (ρ - U'(z + T Δλ)),  where z = (I + BC)⁻¹ B U V ρ and ρ is the Lagrangian's slope,
# so that nothing of cells × cells is formed.
#
# If the head is just the logarithm, steps are taken in log π. The model is then log-linear up to its tail,
# the head has no curvature, and y is the population's size.

from libc.math cimport expm1, log1p

cdef extern from * nogil:
    const double LEAST_KEPT "0.01"  # the part of y that a step must leave, so that y stays positive
    const double JITTER "2e-4"  # relative to ε: the spacing of the 233 values that it takes in different cells
    const double STIFFNESS_OF_Y "0.05"  # of y: below this, the head's curvature has all but cancelled a cell's own
    const double STIFFNESS_OF_N "1e-5"  # of the population's size: the least curvature of a cell, in counts
    const double PIVOT_OF_C "1e-14"  # of its variance: a value u that is left with less depends on the others
    const double PIVOT_OF_K "1e-4"  # K is I for a linear tail; with a smaller pivot it is not safely definite
    const double STEP_RIDGE "1e-9"  # of the diagonal of S: keeps it definite during the steps,
    const double COVARIANCE_RIDGE "1e-12"  # and for the covariance, which a larger one would bias
    const double BETA_RIDGE "1e-15"  # of the diagonal of X'S⁻¹X: covers its rounding error
    const double LONGEST_LOG_STEP "20.0"  # the largest change of a log π in one step
    const double TO_BOUNDARY "0.995"  # the part of its probability that a cell may lose in one step
    const double MERIT_ROUNDING "1e-13"  # the merit's rounding error, relative to the counts and to λF
    const double SHORTEST_STEP "1e-10"  # of the Newton step: a search that needs a shorter one has failed
    const double FULL_STEP "0.9"  # of the Newton step: one this long shows that ε can fall
    const double LAST_BARRIER "2e-11"  # of the first ε: a count this small no longer moves the fit
    const double CENTRED "10.0"  # times the total of ε: a smaller Newton decrement is near the barrier's maximum

cdef enum:
    CENTRED_PATIENCE = 5  # steps at one ε after which it falls anyway, near the barrier's maximum,
    PATIENCE = 20  # and anywhere else
    SETTLED = 20  # centred steps at the last ε that show that only vanishing cells still move

cdef enum Pass:
    LINEARISE, DIRECTION, MERIT, COVARIANCE


cdef class ConstrainedGroup(Group):
    """With a `mixing` matrix, the model for a population's functions is that matrix times its rows of Xβ."""

    cdef const double* mixing  # transposed
    cdef idx split, a   # the position of A among the steps, and its number of rows
    cdef bint curved    # whether the tail is not linear
    cdef bint logarithmic
    cdef Pass task
    cdef double epsilon, length
    cdef const double* n  # from here on, an entry for each cell,
    cdef double* N
    cdef double* pi
    cdef double* y
    cdef double* D
    cdef double* delta  # (ρ at first, then Δπ)
    cdef double* lam    # for each function,
    cdef double* e      # (the residual that Δλ and Δβ must remove)
    cdef double* W      # and for each population: S⁻¹,
    cdef double* T      # and T with z as a further column

    def __init__(self, Z, idx copies, Chain chain not None, idx units, mixing=None, Group host=None):
        cdef idx k, q = chain.q, rows = q if mixing is None else mixing.shape[1]
        if mixing is not None:
            self.mixing = self.reals(np.ascontiguousarray(mixing.T), rows * q)
        while self.split < chain.n_links and chain.links[self.split].kind != LINEAR:
            require(chain.links[self.split].kind != CUSTOM, "a custom step must follow a linear one")
            self.split += 1
        require(self.split < chain.n_links, "the chain needs a linear step")
        for k in range(self.split, chain.n_links):
            self.curved |= chain.links[k].kind not in (LINEAR, SHIFT)
        cdef idx a = chain.links[self.split].n_out, wide = max(a, q + 1)
        self.chain, self.q, self.a, self.host = chain, q, a, host
        self.logarithmic = self.split == 1 and chain.links.kind == LOG
        self.lay_out_copies(
            Z, units, copies, rows, chain.tape + 2 * (chain.widest + 1) * wide + 9 * wide * wide,
            <double> wide * (chain.entries + wide * (chain.r + 6 * wide)) + 500,
        )
        cdef idx cells = units * chain.r
        self.N, self.y = self.doubles(cells), self.doubles(cells)
        self.D, self.delta = self.doubles(cells), self.doubles(cells)
        self.lam, self.e = self.doubles(units * q), self.doubles(units * q)
        self.W, self.T = self.doubles(units * q * q), self.doubles(units * a * (q + 1))

    cdef void total(self, double* out, double epsilon) noexcept nogil:
        """For each cell, the size of its population with epsilon in the empty cells."""
        cdef idx j, at, unit, population
        cdef const idx* bounds = self.chain.bounds
        cdef double size
        for unit in range(self.units):
            at = unit * self.chain.r
            for population in range(self.chain.n_populations):
                size = 0
                for j in range(at + bounds[population], at + bounds[population + 1]):
                    size += self.n[j] or epsilon
                for j in range(at + bounds[population], at + bounds[population + 1]):
                    out[j] = size

    cdef double take(self, const double* counts, double* pi) noexcept nogil:
        """Returns the least of the positive counts and of the populations' mean counts."""
        cdef idx j, unit, population
        cdef const idx* bounds = self.chain.bounds
        cdef double least = INFINITY
        self.n, self.pi = counts, pi
        self.total(self.N, 0)
        for unit in range(self.units):
            for population in range(self.chain.n_populations):
                for j in range(unit * self.chain.r + bounds[population], unit * self.chain.r + bounds[population + 1]):
                    least = min(least, counts[j] or INFINITY, self.N[j] / (bounds[population + 1] - bounds[population]))
        return least

    cdef void begin(self, double epsilon) noexcept nogil:
        """Start from the observed proportions."""
        cdef idx j
        self.total(self.pi, epsilon)
        for j in range(self.units * self.chain.r):
            self.pi[j], self.y[j] = (self.n[j] or epsilon) / self.pi[j], self.N[j]
        zero(self.lam, self.units * self.q)

    cdef int visit(self, Stripe* s) except -1 nogil:
        cdef idx i
        predict(self, s)
        for i in range(s.n):
            if self.task == DIRECTION:
                find_direction(self, s, i)
            elif not (add_merit(self, s, i) if self.task == MERIT else linearise_unit(self, s, i)):
                s.failed, s.culprit = s.first + i, -1
                return 0
        if self.task == LINEARISE or self.task == COVARIANCE:
            accumulate(self, s)
        return 0

    cdef void advance(self) noexcept nogil:
        """Take the step in π and y. A full step would make y π = n + ε to first order."""
        cdef idx j
        cdef double change
        for j in range(0 if self.logarithmic else self.units * self.chain.r):
            change = (padded(self, j) - self.y[j] * self.delta[j]) / self.pi[j] - self.y[j]
            self.y[j] = max(self.y[j] + self.length * change, LEAST_KEPT * self.y[j])
        for j in range(self.units):
            move(self, j * self.chain.r, self.pi + j * self.chain.r)


cdef inline double padded(ConstrainedGroup g, idx j) noexcept nogil:
    """n + ε. Under a non-linear model ε varies a little, or a symmetric table could stop at a saddle point."""
    return g.n[j] or g.epsilon * (1 + (j * 89 % 233) * JITTER * (g.curved or g.split > 0))


cdef inline double modelled(ConstrainedGroup g, const Stripe* s, idx f, idx i) noexcept nogil:
    """The model's value for function f of the panel's population i."""
    cdef double total = 0
    cdef idx row
    if not g.mixing:
        return s.eta[f * s.n + i]
    for row in range(g.m * g.c):
        total += g.mixing[row * g.q + f] * s.eta[row * s.n + i]
    return total


cdef double move(ConstrainedGroup g, idx at, double* out) noexcept nogil:
    """One row of π after a step of g.length. Returns the gain in log-likelihood."""
    cdef idx j, population
    cdef double x, excess, size, gain = 0
    for population in range(g.chain.n_populations):
        excess = size = 0
        for j in range(g.chain.bounds[population], g.chain.bounds[population + 1]):
            x = g.length * g.delta[at + j] / g.pi[at + j]
            if g.logarithmic:
                excess += g.pi[at + j] * expm1(x)
                size += padded(g, at + j)
            gain += padded(g, at + j) * (x if g.logarithmic or x == 0 else log1p(x))
            out[j] = g.pi[at + j] * (exp(x) if g.logarithmic else 1 + x)
        gain -= size * log1p(excess)
        for j in range(g.chain.bounds[population], g.chain.bounds[population + 1]):
            out[j] /= 1 + excess
    return gain


cdef void centre_slope(Chain chain, double* rho, const double* D) noexcept nogil:
    """Subtract each population's D-weighted mean, after which V ρ is just D ρ."""
    cdef idx j, population
    cdef double total, mean
    for population in range(chain.n_populations):
        total = mean = 0
        for j in range(chain.bounds[population], chain.bounds[population + 1]):
            total += D[j]
            mean += D[j] * rho[j]
        for j in range(chain.bounds[population], chain.bounds[population + 1]):
            rho[j] -= mean / total


cdef void weigh_cells(ConstrainedGroup g, idx unit, double* tape, double* head, double* spare) noexcept nogil:
    """D and ρ for one population."""
    cdef idx j, population, r = g.chain.r, at = unit * r
    cdef double pi, y, N, stiffness
    zero(head, r)
    if g.logarithmic:
        for population in range(g.chain.n_populations):
            N = 0
            for j in range(at + g.chain.bounds[population], at + g.chain.bounds[population + 1]):
                N += padded(g, j)
            for j in range(at + g.chain.bounds[population], at + g.chain.bounds[population + 1]):
                g.y[j] = N
    elif g.split:
        for j in range(r):
            tape[2 * g.chain.length + j] = 1
        bend(g.chain, tape, 0, g.split, False, head, spare)
    for j in range(r):
        pi, y, N = g.pi[at + j], g.y[at + j], g.N[at + j]
        # The floor on an empty cell that receives probability keeps S well conditioned.
        stiffness = max(y + head[j] * pi, STIFFNESS_OF_Y * min(y, N), STIFFNESS_OF_N * N)
        g.D[at + j] = pi / (N if g.task == COVARIANCE else stiffness)
        g.delta[at + j] = padded(g, at + j) / pi - tape[g.chain.length + j]
    centre_slope(g.chain, g.delta + at, g.D + at)


cdef int curve_tail(
    ConstrainedGroup g, double* tape, double* C, const double* w, double* T, double* CT, double* work
) except -1 nogil:
    """From T = [G', 0], make it [T, z] and find C T, through C = L L' and K = I + L'BL.

    K is positive definite when the whole Hessian is. If it is not, only the convex part of B is used.
    """
    cdef idx i, j, attempt, a = g.a, n = g.q + 1, wide = max(a, n)
    cdef double* B = work
    cdef double* L = B + a * a
    cdef double* K = L + a * a
    cdef double* R = K + a * a
    cdef double* Y = R + wide * wide
    cdef double* x = Y + a * n
    cdef double* tangent = tape + 2 * g.chain.length + g.chain.links[g.split + 1].at
    for i in range(g.split + 1, g.chain.n_links):
        if g.chain.links[i].kind == CUSTOM:
            run_custom(g.chain, g.chain.links + i, tape, SECOND)
    for i in range(a):
        x[i] = PIVOT_OF_C * C[i * a + i]
    zero(L, a * a)
    factor_rows(L, C, x, a)
    for i in range(a):
        L[i * a + i] = 1 / L[i * a + i] if L[i * a + i] else 0
    for attempt in range(2):
        for i in range(a):
            zero(tangent, a)
            tangent[i] = 1
            bend(g.chain, tape, g.split + 1, g.chain.n_links, attempt, x, x + g.chain.widest)
            copy(B + i * a, x, a)
        multiply(R, B, False, L, a, a)
        multiply(K, L, True, R, a, a)
        for i in range(a):
            K[i * a + i] += 1
            x[i] = PIVOT_OF_K
        if factor(R, K, x, a) < 0:
            break
    for i in range(a):
        T[i * n + g.q] = dot(B + i * a, w, a)
    multiply(Y, L, True, T, a, n)
    for j in range(n):
        for i in range(a):
            x[i] = Y[i * n + j]
        solve(x, R, a)
        for i in range(a):
            Y[i * n + j] = x[i]
    multiply(CT, L, False, Y, a, n)
    multiply(Y, B, False, CT, a, n)
    axpy(T, -1, Y, a * n)
    return 0


cdef void unmix(ConstrainedGroup g, Stripe* s, idx i, const double* score, const double* W, double* x) noexcept nogil:
    """From the score and the weights of a population's functions to those of its rows of the design."""
    cdef idx f, row, other, q = g.q
    for row in range(g.m * g.c):
        s.score[row * s.n + i] = dot(g.mixing + row * q, score, q)
        for f in range(q):
            x[f] = dot(g.mixing + row * q, W + f * q, q)
        for other in range(row + 1):
            s.weight[packed(row, other) * s.n + i] = dot(g.mixing + other * q, x, q)


cdef cloned_int linearise_unit(ConstrainedGroup g, Stripe* s, idx i) except -1 nogil:
    """One population's part of the weighted least squares problem. Returns whether F is defined."""
    cdef idx j, f, h, unit = s.first + i, r = g.chain.r, a = g.a, q = g.q, n = q + 1, wide = max(a, n)
    cdef double* tape = s.work
    cdef double* C = tape + g.chain.tape
    cdef double* CT = C + wide * wide
    cdef double* Gt = CT + wide * wide
    cdef double* w = Gt + wide * wide
    cdef double* J = w + wide
    cdef double* spare = J + g.chain.widest * wide
    cdef double* T = g.T + unit * a * n
    cdef double* W = g.W + unit * q * q
    cdef double* e = g.e + unit * q
    copy(tape, g.pi + unit * r, r)
    if not forward(g.chain, tape, g.chain.n_links, FIRST, 1):
        return False
    copy(tape + 2 * g.chain.length - q, g.lam + unit * q, q)
    adjoints(g.chain, tape, g.chain.n_links)
    weigh_cells(g, unit, tape, J, spare)

    differentiate(g.chain, tape, 0, g.split + 1, a, J, spare, 1)
    assemble(g.chain, C, J, g.D + unit * r, a, spare, w, 1)
    zero(w, a)
    for j in range(r):
        axpy(w, g.D[unit * r + j] * g.delta[unit * r + j], J + j * a, a)
    differentiate(g.chain, tape, g.split + 1, g.chain.n_links, q, J, spare, 1)
    copy(Gt, J, a * q)
    for j in range(a):
        copy(T + j * n, Gt + j * q, q)
        T[j * n + q] = 0
        for h in range(j):
            C[h * a + j] = C[j * a + h]
    if g.curved and g.task == LINEARISE:
        curve_tail(g, tape, C, w, T, CT, J)
    else:
        multiply(CT, C, False, T, a, n)

    zero(C, q * q)  # C now holds S
    for f in range(q):
        e[f] = tape[g.chain.length - q + f] - modelled(g, s, f, i)
        for j in range(a):
            axpy(C + f * q, Gt[j * q + f], CT + j * n, f + 1)
            e[f] += T[j * n + f] * w[j]
        # S is nearly singular on the boundary. A ridge alters the steps, but not their limit.
        C[f * q + f] *= 1 + (STEP_RIDGE if g.task == LINEARISE else COVARIANCE_RIDGE)
    zero(w, q)
    factor(J, C, w, q)
    invert(W, J, q)
    for f in range(q):
        Gt[f] = g.lam[unit * q + f] + dot(W + f * q, e, q)
    if g.mixing:
        unmix(g, s, i, Gt, W, w)
        return True
    for f in range(q):
        s.score[f * s.n + i] = Gt[f]
        for h in range(f + 1):
            s.weight[packed(f, h) * s.n + i] = W[f * q + h]
    return True


cdef int find_direction(ConstrainedGroup g, Stripe* s, idx i) except -1 nogil:
    """Given eta = X Δβ, update λ and turn ρ into Δπ. Notes how much a cell would lose, and the step's size."""
    cdef idx j, f, unit = s.first + i, r = g.chain.r, q = g.q, at = unit * r
    cdef double* tape = s.work
    cdef double* d_lam = tape + g.chain.tape
    cdef double* adjoint = tape + g.chain.length
    cdef double* e = g.e + unit * q
    for f in range(q):
        e[f] -= modelled(g, s, f, i)
    for f in range(q):
        d_lam[f] = dot(g.W + (unit * q + f) * q, e, q)
    axpy(g.lam + unit * q, 1, d_lam, q)
    d_lam[q] = 1
    copy(tape, g.pi + at, r)
    forward(g.chain, tape, g.split, VALUE, 1)
    for j in range(g.a):
        adjoint[g.chain.links[g.split].at + r + j] = dot(g.T + (unit * g.a + j) * (q + 1), d_lam, q + 1)
    adjoints(g.chain, tape, g.split + 1)
    axpy(g.delta + at, -1, adjoint, r)
    centre_slope(g.chain, g.delta + at, g.D + at)
    for j in range(at, at + r):
        g.delta[j] *= g.D[j]
        s.peak[0] = max(s.peak[0], (fabs(g.delta[j]) / LONGEST_LOG_STEP if g.logarithmic else -g.delta[j]) / g.pi[j])
        # y is near 0 in an empty cell that receives probability, which may drift where the maximum is flat.
        s.peak[1] = max(s.peak[1], fabs(g.delta[j]) * sqrt(min(g.y[j] / g.N[j], 1) / g.pi[j]))
        s.sums[0] += g.y[j] * g.delta[j] * g.delta[j] / g.pi[j]
    return 0


cdef int add_merit(ConstrainedGroup g, Stripe* s, idx i) except -1 nogil:
    """The augmented Lagrangian after a step of g.length. Returns whether F is defined there."""
    cdef idx f, unit = s.first + i, q = g.q
    cdef double* tape = s.work
    cdef double* violation = tape + g.chain.length - q
    s.sums[0] -= move(g, unit * g.chain.r, tape)
    if not forward(g.chain, tape, g.chain.n_links, VALUE, 1):
        return False
    for f in range(q):
        s.peak[0] = max(s.peak[0], fabs(g.lam[unit * q + f] * violation[f]))
        violation[f] -= modelled(g, s, f, i)
    for f in range(q):
        s.sums[0] += violation[f] * (g.lam[unit * q + f] + dot(g.W + (unit * q + f) * q, violation, q) / 2)
    return True
