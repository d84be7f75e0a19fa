# The sums of the Cochran-Mantel-Haenszel tests. Fast twin of reference.strata.moments.
#
# Strata run fastest, so the inner loops go over a panel of them. diag(p) - pp' is a sum over pairs of levels, of
# p_i p_k (e_i - e_k)(e_i - e_k)'. So V follows from a weight for each pair of rows and pair of columns; no term of
# these is negative, and which weights are zero gives the rank.

cdef enum Scoring:
    UNSCORED, GIVEN_SCORES, RANKS, RIDITS, MODIFIED_RIDITS

cdef enum:
    STRATA = 128

# The rows or the columns of a panel. Its arrays hold a line of strata for each level.
cdef struct Side:
    Scoring scoring
    idx size
    idx pairs  # of levels; 1 if they are scored
    const double* given
    double* margin
    double* scores  # centred within each stratum
    double* variance


cdef void centre_scores(Side* side, const double* N, const double* inverse, idx w) noexcept nogil:
    """Scores are first measured from the largest level's, so that equal ones have a variance of exactly 0."""
    cdef double largest[STRATA]
    cdef double origin[STRATA]
    cdef double passed[STRATA]
    cdef double* n
    cdef double* u
    cdef idx i, s
    for s in range(w):
        largest[s] = origin[s] = passed[s] = side.variance[s] = 0
    for i in range(side.size):
        n, u = side.margin + i * w, side.scores + i * w
        for s in range(w):
            if side.scoring == GIVEN_SCORES:
                u[s] = side.given[i]
            else:
                u[s] = passed[s] + n[s] / 2
                passed[s] += n[s]
                if side.scoring != RANKS:
                    u[s] *= inverse[s] if side.scoring == RIDITS else 1 / (N[s] + 1)
            origin[s] = u[s] if n[s] > largest[s] else origin[s]
            largest[s] = max(largest[s], n[s])
    zero(passed, w)
    for i in range(side.size):
        n, u = side.margin + i * w, side.scores + i * w
        for s in range(w):
            u[s] -= origin[s]
            passed[s] += n[s] * inverse[s] * u[s]
    for i in range(side.size):
        n, u = side.margin + i * w, side.scores + i * w
        for s in range(w):
            u[s] = u[s] - passed[s] if inverse[s] else 0
            side.variance[s] += n[s] * inverse[s] * u[s] * u[s]


cdef cloned_void add_strata(
    const double* counts, idx stride, idx w, Side* rows, Side* columns, double* spreads, double* d, double* weights
) noexcept nogil:
    cdef double N[STRATA]
    cdef double inverse[STRATA]  # 1 / N, and 0 for a stratum that is left out
    cdef double factor[STRATA]
    cdef double line[STRATA]
    cdef const double* n
    cdef const double* one
    cdef const double* other
    cdef double* spread = spreads
    cdef idx i, j, k, s, r = rows.size, c = columns.size
    zero(rows.margin, r * w)
    zero(columns.margin, c * w)
    zero(N, w)
    for i in range(r):
        for j in range(c):
            axpy(rows.margin + i * w, 1, counts + (i * c + j) * stride, w)
            axpy(columns.margin + j * w, 1, counts + (i * c + j) * stride, w)
        axpy(N, 1, rows.margin + i * w, w)
    for s in range(w):
        line[s] = N[s] if N[s] > 1 else INFINITY
    for s in range(w):
        inverse[s] = 1 / line[s]
        factor[s] = N[s] / (1 - inverse[s])
    if rows.scoring:
        centre_scores(rows, N, inverse, w)
    if columns.scoring:
        centre_scores(columns, N, inverse, w)
        for s in range(w):
            spread[s] = factor[s] * columns.variance[s]
        for i in range(r):
            for j in range(c):
                n, one = counts + (i * c + j) * stride, columns.scores + j * w
                for s in range(w):
                    line[s] = n[s] * one[s]
                other = rows.scores + i * w  # ones, for rows without scores
                d[0 if rows.scoring else i] += dot(line, other, w)
    else:
        for j in range(c):
            one = columns.margin + j * w
            for i in range(r):  # N (n - e), as the cross product of the cell's 2 × 2 table, which keeps its digits
                n, other = counts + (i * c + j) * stride, rows.margin + i * w
                for s in range(w):
                    line[s] = n[s] * (N[s] - other[s] - (one[s] - n[s])) - (other[s] - n[s]) * (one[s] - n[s])
                d[i * c + j] += dot(line, inverse, w)
            for k in range(j + 1, c):
                other = columns.margin + k * w
                for s in range(w):
                    spread[s] = factor[s] * (one[s] * inverse[s]) * (other[s] * inverse[s])
                spread += w
    if rows.scoring:
        weights[0] += dot(rows.variance, spreads, w)
        return
    for i in range(r):
        for k in range(i + 1, r):
            one, other = rows.margin + i * w, rows.margin + k * w
            for s in range(w):
                line[s] = (one[s] * inverse[s]) * (other[s] * inverse[s])
            for j in range(columns.pairs):
                weights[j] += dot(line, spreads + j * w, w)
            weights += columns.pairs


cdef int prepare_side(Side* side, Owner owner, idx size, scores, idx w) except -1:
    if scores is None:
        side.scoring = UNSCORED
    elif isinstance(scores, str):
        side.scoring = <Scoring> (RANKS + <int> ("rank", "ridit", "modridit").index(scores))
    else:
        side.scoring, side.given = GIVEN_SCORES, owner.reals(scores, size)
    side.size, side.pairs = size, (1 if side.scoring else size * (size - 1) // 2)
    side.margin = owner.doubles((2 * size + 1) * w)
    side.scores, side.variance = side.margin + size * w, side.margin + 2 * size * w
    fill_ones(side.scores, size * w)
    return 0


cdef void fill_ones(double* x, idx n) noexcept nogil:
    cdef idx i
    for i in range(n):
        x[i] = 1


def strata_sums(const double[:, :, ::1] n, row_scores, column_scores):
    """d, and the weights for pairs of rows × pairs of columns. Scores are None, numbers, or a kind of rank."""
    cdef idx r = n.shape[0], c = n.shape[1], K = n.shape[2], first = 0
    require(r > 1 and c > 1 and (row_scores is None or column_scores is not None), "the shape or the scores")
    cdef idx w = max(1, min(<idx> STRATA, K, (1 << 20) // (r + c + (c * c if column_scores is None else 0))))
    cdef Owner owner = Owner()
    cdef Side rows, columns
    prepare_side(&rows, owner, r, row_scores, w)
    prepare_side(&columns, owner, c, column_scores, w)
    cdef double* spreads = owner.doubles(columns.pairs * w)
    cdef double[:, ::1] d = np.zeros((1 if rows.scoring else r, 1 if columns.scoring else c))
    cdef double[:, ::1] weights = np.zeros((rows.pairs, columns.pairs))
    with nogil:
        while first < K:
            add_strata(&n[0, 0, first], K, min(w, K - first), &rows, &columns, spreads, &d[0, 0], &weights[0, 0])
            owner.poll(<double> w * (rows.pairs * columns.pairs + 10 * r * c))
            first += w
    return d.base, weights.base
