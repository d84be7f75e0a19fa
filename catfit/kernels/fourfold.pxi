# Risks in 2 × 2 tables. Fast twin of reference.fourfold. The cells come as the rows y1, x1, y2, x2 of an array with
# a column for each stratum: x counts the events of a row, and y the others.

cdef enum Risk:
    DIFFERENCE, RATIO, ODDS_RATIO

cdef extern from * nogil:
    const double NEXT_TO_NOTHING "1e-300"  # added to a divisor, it spares a branch for the strata that give 0 / 0


cdef cloned_void add_mantel_haenszel(const double* n, idx stride, idx w, double* sums) noexcept nogil:
    cdef double terms[10][STRATA]
    cdef double x1, y1, x2, y2, N, share, f1, f2, g, h, u, v
    cdef idx s
    for s in range(w):
        y1, x1, y2, x2 = n[s], n[stride + s], n[2 * stride + s], n[3 * stride + s]
        N = (x1 + y1) + (x2 + y2)
        share = 1 / (N + NEXT_TO_NOTHING)
        f1, f2, u, v = (x1 + y1) * share, (x2 + y2) * share, (x2 + y1) * share, (x1 + y2) * share
        g, h = x2 * y1 * share, x1 * y2 * share
        terms[0][s], terms[1][s] = f1 * f2 * N, (f2 * f2 * (x1 - y1) + f1 * f1 * (y2 - x2)) / 2
        terms[2][s], terms[3][s], terms[4][s] = x2 * f1, x1 * f2, f1 * h + f2 * g
        terms[5][s], terms[6][s], terms[7][s], terms[8][s], terms[9][s] = g, h, g * u, g * v + h * u, h * v
    for s in range(10):
        add_line(sums + s * STRATA, terms[s], w)


cdef cloned_void add_breslow_day(const double* n, idx stride, idx w, double psi, double* sums) noexcept nogil:
    cdef double terms[4][STRATA]
    cdef double x1, y1, x2, y2, g, h, P, Q, root, gap, share, v
    cdef idx s
    for s in range(w):
        y1, x1, y2, x2 = n[s], n[stride + s], n[2 * stride + s], n[3 * stride + s]
        g, h, P, Q = x2 * y1, x1 * y2, x2 + y1, x1 + y2
        # The gap solves (x2 - gap)(y1 - gap) = ψ (x1 + gap)(y2 + gap). No term under the root is negative.
        root = sqrt((x2 - y1) * (x2 - y1) + psi * (psi * (x1 - y2) * (x1 - y2) + 2 * P * Q + 4 * (g + h)))
        gap = 2 * (g - psi * h) / (P + psi * Q + root + NEXT_TO_NOTHING)
        share = is_positive(gap)  # of the two equal products, take the one in which nothing cancels
        v = (share * psi * (x1 + gap) * (y2 + gap) + (1 - share) * (x2 - gap) * (y1 - gap)) / (root + NEXT_TO_NOTHING)
        terms[0][s], terms[1][s], terms[2][s] = gap * gap / (v + NEXT_TO_NOTHING), gap, v
        terms[3][s] = 1.0 if g + h > 0 else 0.0
    for s in range(4):
        add_line(sums + s * STRATA, terms[s], w)


def fourfold_sums(const double[:, ::1] cells, double psi):
    """Sums over the strata. If psi is 0, the ten that the Mantel-Haenszel estimates and their variances need.

    Otherwise Σ (x2 - m)² / v, Σ (x2 - m) and Σ v at that odds ratio, and the number of strata with no empty margin.
    """
    require(cells.shape[0] == 4, "four cells")
    cdef double[:, ::1] sums = np.zeros((4 if psi else 10, STRATA))
    cdef idx first = 0, K = cells.shape[1]
    with nogil:
        while first < K:
            if psi:
                add_breslow_day(&cells[0, first], K, min(<idx> STRATA, K - first), psi, &sums[0, 0])
            else:
                add_mantel_haenszel(&cells[0, first], K, min(<idx> STRATA, K - first), &sums[0, 0])
            first += STRATA
    return sums.base.sum(axis=1)


cdef double pulled_down(double x, double y, double pull, double* rest) noexcept nogil:
    """The q in [0, 1] with x - (x + y) q = pull q (1 - q); `rest` gets 1 - q."""
    cdef double n = x + y, root = sqrt((pull - n) * (pull - n) + 4 * pull * y)
    rest[0] = 2 * y / (n - pull + root) if n > pull else (pull - n + root) / (2 * pull)
    return 2 * x / (pull + n + root)


cdef double restricted_fit(
    Risk risk, double y1, double x1, double y2, double x2, double pull, double* value
) noexcept nogil:
    """U² at the restricted maximum whose Lagrange multiplier is `pull`; `value` gets the measure there."""
    cdef double q1, q2, rest1, rest2, n1 = x1 + y1, n2 = x2 + y2
    if risk == DIFFERENCE:
        q2, rest1 = pulled_down(x2, y2, pull, &rest2), pulled_down(y1, x1, pull, &q1)
        value[0] = q2 - q1 if q1 < rest1 else rest1 - rest2
        return pull * pull * (q1 * rest1 / n1 + q2 * rest2 / n2)
    if risk == RATIO:
        value[0] = ((x2 - pull) / (n2 - pull) if y2 else 1) * (n1 + pull) / (x1 + pull)
        return pull * pull * (y1 / (n1 * (x1 + pull)) + (y2 / (n2 * (x2 - pull)) if y2 else 0))
    value[0] = (x2 - pull) / (y2 + pull) * (y1 - pull) / (x1 + pull)
    return pull * pull * (1 / (x2 - pull) + 1 / (y2 + pull) + 1 / (x1 + pull) + 1 / (y1 - pull))


def lower_score_limit(int measure, double y1, double x1, double y2, double x2, double critical):
    """The least difference, ratio or odds ratio (0, 1, 2) with U² ≤ critical, in a table with no empty row.

    Given the multiplier, each row's restricted maximum has a closed form, on the boundary too. So one search over
    the multiplier replaces a search over the measure with a maximisation inside.
    """
    require(0 <= measure <= 2 and x1 + y1 > 0 and x2 + y2 > 0 and 0 <= critical < INFINITY, "the table or the level")
    cdef Risk risk = <Risk> measure
    cdef double middle, value, low = 0, high = x2 + y1 if risk == DIFFERENCE else x2 if risk == RATIO else min(x2, y1)
    if high == 0:
        return -1.0 if risk == DIFFERENCE else 0.0
    while risk == DIFFERENCE and restricted_fit(risk, y1, x1, y2, x2, high, &value) < critical:
        high *= 2
    middle = high / 2
    while low < middle < high:
        if restricted_fit(risk, y1, x1, y2, x2, middle, &value) < critical:
            low = middle
        else:
            high = middle
        middle = (low + high) / 2
    cdef double spare = critical - restricted_fit(risk, y1, x1, y2, x2, low or high, &value)
    # A row of nothing but events keeps q = 1 until the multiplier is x2, and then takes up the rest of U².
    return value * x2 / (x2 + spare) if risk == RATIO and y2 == 0 and high == x2 else value
