# The likelihood of ordinal and multinomial models, in one fused pass. Fast twin of reference.logit.
#
# Slopes that all q predictors share act as a predictor q + 1 that is added to each. Its score is the sum
# of theirs, so their columns enter X'WX once and not q² times.

cdef extern from * nogil:
    const double SUM_ROUNDING "1e-12"  # the rounding error of a log-likelihood, relative to its size,
    const double UNIT_ROUNDING "1e-15"  # and for each unit of weight, which is what remains near a perfect fit


cdef class ChoiceModel(Panels):
    cdef Law law
    cdef const idx* y
    cdef const double* weights
    cdef const double* offset
    cdef double total
    cdef bint expected

    def __init__(self, Z, y, weights, idx q, idx own, str family, dict links, centre, scale, offset=None):
        self.law = make_law(family, links, q)
        units, k = Z.shape
        shared = [own] if own < k else []
        self.lay_out(
            Z, units, [0] * q + shared, [own] * q + [k] * len(shared), q + 2 * observe_room(q), 300 + 20 * q * q
        )
        self.y, self.weights = self.indices(y, units, q + 1), self.reals(weights, units)
        self.centre, self.scale = self.reals(centre, k), self.reals(scale, k)
        if offset is not None:
            self.offset = self.reals(offset, units)
        self.total = np.sum(weights)
        self.flat = FLAT_PER_UNIT * np.min(weights) + FLAT_PER_TOTAL * self.total
        self.prepare_solver()

    cdef int visit(self, Stripe* s) except -1 nogil:
        predict_units(self, s)
        observe_panel(self, s)
        if self.c > self.law.q:
            add_shared(s, self.law.q)
        accumulate(self, s)
        return 0

    cdef int evaluate(self, const double* theta) except -1 nogil:
        self.beta = theta
        self.sweep()
        self.noise = SUM_ROUNDING * fabs(self.value) + UNIT_ROUNDING * self.total
        return 0

    def fit(self, start, double tol, idx max_iter, bint expected):
        """θ, the log-likelihood, its gradient, the information and the progress."""
        cdef double[::1] theta = np.array(start, dtype=np.float64)
        cdef Progress end
        require(theta.shape[0] == self.v > 0, "the start")
        with nogil:
            self.expected = False
            self.maximise(&theta[0], tol, max_iter, 0, &end)
            if expected:
                self.expected = True
                self.evaluate(&theta[0])
        return np.asarray(theta), self.value, *self.sums(), (end.converged, end.n_iter, end.gap)

    cdef tuple sums(self):
        """Copies of the gradient and the information."""
        both = np.array(<double[:self.v * (self.v + 1)]> self.gradient).reshape(-1, self.v)
        return both[0], both[1:]


cdef void predict_units(ChoiceModel model, Stripe* s) noexcept nogil:
    cdef idx j
    predict(model, s)
    if model.offset != NULL:
        for j in range(model.law.q):
            axpy(s.eta + j * s.n, 1, model.offset + s.first, s.n)


cdef void expect(const Law* law, const double* eta, double* W, double* out) noexcept nogil:
    """The expected information: the variance of the score over the levels."""
    cdef idx y, j, q = law.q
    cdef double pi
    zero(W, q * (q + 1) // 2)
    for y in range(q + 1):
        pi = exp(observe(law, q, eta, y, out))
        if pi > 0:
            for j in range(q):
                axpy(W + packed(j, 0), pi * out[j], out, j + 1)


cdef inline inlined_void observe_units(ChoiceModel model, Stripe* s, idx q) noexcept nogil:
    cdef double* eta = s.work
    cdef double* out = eta + q
    cdef double weight, total = 0
    cdef idx i, j, n = s.n
    for i in range(n):
        for j in range(q):
            eta[j] = s.eta[j * n + i] + (s.eta[q * n + i] if model.c > q else 0)
        weight = model.weights[s.first + i]
        total += weight * observe(&model.law, q, eta, model.y[s.first + i], out)
        if model.expected:
            expect(&model.law, eta, out + q, out + observe_room(q))
        for j in range(q):
            s.score[j * n + i] = weight * out[j]
        for j in range(q * (q + 1) // 2):
            s.weight[j * n + i] = weight * out[q + j]
    s.sums[0] += total


cdef inline inlined_void observe_logistic(ChoiceModel model, Stripe* s) noexcept nogil:
    """One logit takes one exponential a unit. Units of weight 1 share a logarithm: their factors lie in [1, 2]."""
    cdef const double* weights = model.weights + s.first
    cdef const idx* y = model.y + s.first
    cdef double* odds = s.weight  # of the less likely level
    cdef double sign, x, likely, total = 0, factors = 1
    cdef idx i, n = s.n
    for i in range(n):
        odds[i] = exp(-fabs(s.eta[i]))
    for i in range(n):
        sign = 2 * y[i] - 1
        x, likely = sign * s.eta[i], 1 / (1 + odds[i])
        total += weights[i] * min(x, 0)
        if weights[i] == 1:
            factors *= 1 + odds[i]
        else:
            total -= weights[i] * log1p(odds[i])
        s.score[i] = weights[i] * sign * likely * (odds[i] if x > 0 else 1)
        s.weight[i] = weights[i] * odds[i] * likely * likely
    s.sums[0] += total - log(factors)


cdef cloned_void observe_panel(ChoiceModel model, Stripe* s) noexcept nogil:
    # With q known at compile time, the tiny loops unroll.
    if model.c == 1 and model.law.family == BASELINE:
        observe_logistic(model, s)
    elif model.law.q == 1:
        observe_units(model, s, 1)
    elif model.law.q == 2:
        observe_units(model, s, 2)
    elif model.law.q == 3:
        observe_units(model, s, 3)
    elif model.law.q == 4:
        observe_units(model, s, 4)
    else:
        observe_units(model, s, model.law.q)


cdef cloned_void add_shared(Stripe* s, idx q) noexcept nogil:
    """The score and the weights of the shared predictor."""
    cdef idx j, h, n = s.n
    cdef double* row = s.weight + packed(q, 0) * n
    zero(s.score + q * n, n)
    zero(row, (q + 1) * n)
    for j in range(q):
        axpy(s.score + q * n, 1, s.score + j * n, n)
        for h in range(q):
            axpy(row + j * n, 1, s.weight + packed(j, h) * n, n)
        axpy(row + q * n, 1, row + j * n, n)
