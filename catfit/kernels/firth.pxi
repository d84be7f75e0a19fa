# The derivatives of Firth's penalty ½ log det I, for baseline and adjacent logits. Fast twin of reference.firth.
#
# With d the score of level y and V the covariance of a unit's predictors, the gradient of the penalty is the
# score of ½ w π_y d'Vd further subjects at each level (Kosmidis and Firth 2011).


cdef class PenaltyModel(ChoiceModel):
    cdef const double* cov

    cdef int visit(self, Stripe* s) except -1 nogil:
        predict_units(self, s)
        spread_predictors(self, s)
        if self.law.q == 1:  # so that the tiny loops unroll
            add_subjects(self, s, 1)
        else:
            add_subjects(self, s, self.law.q)
        if self.c > self.law.q:
            add_shared(s, self.law.q)
        accumulate(self, s)
        return 0

    def derivatives(self, const double[::1] theta, const double[:, ::1] cov):
        """The gradient, and the information of the added subjects, which is the curvature in a saturated model."""
        require(theta.shape[0] == cov.shape[0] == cov.shape[1] == self.v > 0, "the point and its covariance")
        require(self.law.family == BASELINE or self.law.family == ADJACENT, "the family")
        with nogil:
            self.cov = &cov[0, 0]
            self.evaluate(&theta[0])
        return self.sums()


cdef cloned_void spread_predictors(PenaltyModel p, Stripe* s) noexcept nogil:
    """The covariances of the predictors, in the place of their weights."""
    cdef idx f, g, a, b, i, n = s.n
    cdef const double* row
    cdef double* out
    for f in range(p.c):
        for g in range(f + 1):
            out = s.weight + packed(f, g) * n
            zero(out, n)
            for a in range(p.low[f], p.high[f]):
                row = p.cov + (p.at[f] + a - p.low[f]) * p.v + p.at[g]
                zero(s.wz, n)
                for b in range(a if f == g else p.low[g], p.high[g]):
                    axpy(s.wz, row[b - p.low[g]] * (2 if f == g and b > a else 1), s.z + b * n, n)
                for i in range(n):
                    out[i] += s.wz[i] * s.z[a * n + i]


cdef inline inlined_void add_subjects(PenaltyModel model, Stripe* s, idx q) noexcept nogil:
    cdef idx i, j, h, y, n = s.n, pairs = q * (q + 1) // 2
    cdef bint shared = model.c > q, adjacent = model.law.family == ADJACENT
    cdef double* p = s.work
    cdef double* mean = p + q + 1
    cdef double* d = mean + q
    cdef double* V = d + q
    cdef double top, total, form, added
    for i in range(n):
        p[0] = top = total = 0
        for j in range(q):
            p[j + 1] = s.eta[j * n + i] + (s.eta[q * n + i] if shared else 0) + (p[j] if adjacent else 0)
            top = max(top, p[j + 1])
            s.score[j * n + i] = 0
            for h in range(j + 1):
                V[packed(j, h)] = s.weight[packed(j, h) * n + i]
                if shared:
                    V[packed(j, h)] += s.weight[packed(q, j) * n + i] + s.weight[packed(q, h) * n + i]
                    V[packed(j, h)] += s.weight[packed(q, q) * n + i]
                s.weight[packed(j, h) * n + i] = 0
        for y in range(q + 1):
            p[y] = exp(p[y] - top) if p[y] < top else 1
            total += p[y]
        for y in range(q, -1, -1):
            p[y] /= total
            if y:
                mean[y - 1] = p[y] + (mean[y] if adjacent and y < q else 0)
        total = 0
        for y in range(q + 1):
            form = 0
            for j in range(q):
                d[j] = (y > j if adjacent else y == j + 1) - mean[j]
                for h in range(j + 1):
                    form += (1 if h == j else 2) * d[j] * d[h] * V[packed(j, h)]
                    s.weight[packed(j, h) * n + i] += p[y] * d[j] * d[h]
            added = model.weights[s.first + i] * p[y] * form / 2
            total += added
            for j in range(q):
                s.score[j * n + i] += added * d[j]
        for j in range(pairs):
            s.weight[j * n + i] *= total * (q + 1) / q
