# Risks in 2 × 2 tables. Fast twin of reference.fourfold. The cells come as the rows y1, x1, y2, x2 of an array with
# a column for each stratum: x counts the events of a row, and y the others.

cdef enum Risk:
    DIFFERENCE, RATIO, ODDS_RATIO


def mantel_haenszel_sums(const double[:, ::1] cells):
    """The sums over the strata that the three estimates and their variances need."""
    require(cells.shape[0] == 4, "four cells")
    cdef double x1, y1, x2, y2, N, share, f1, f2, g, h, u
    cdef double w = 0, sato = 0, a = 0, b = 0, spread = 0, G = 0, H = 0, Gu = 0, mixed = 0, Hv = 0
    cdef idx k
    with nogil:
        for k in range(cells.shape[1]):
            y1, x1, y2, x2 = cells[0, k], cells[1, k], cells[2, k], cells[3, k]
            N = (x1 + y1) + (x2 + y2)
            share = 1 / N if N else 0
            f1, f2 = (x1 + y1) * share, (x2 + y2) * share
            g, h, u = x2 * y1 * share, x1 * y2 * share, (x2 + y1) * share
            w += f1 * f2 * N
            sato += f2 * f2 * (x1 - y1) + f1 * f1 * (y2 - x2)
            a, b, spread = a + x2 * f1, b + x1 * f2, spread + (f1 * h + f2 * g)
            G, H = G + g, H + h
            Gu, mixed, Hv = Gu + g * u, mixed + (h * u + g * (1 - u)), Hv + h * (1 - u)
    return w, sato / 2, a, b, spread, G, H, Gu, mixed, Hv


def breslow_day_sums(const double[:, ::1] cells, double psi):
    """Σ (x2 - m)² / v, Σ (x2 - m) and Σ v over the strata without an empty margin, and how many these are."""
    require(cells.shape[0] == 4, "four cells")
    cdef double x1, y1, x2, y2, g, h, P, Q, root, gap, precision, squares = 0, gaps = 0, variance = 0
    cdef idx k, used = 0
    with nogil:
        for k in range(cells.shape[1]):
            y1, x1, y2, x2 = cells[0, k], cells[1, k], cells[2, k], cells[3, k]
            g, h, P, Q = x2 * y1, x1 * y2, x2 + y1, x1 + y2
            if g + h > 0:
                # The gap solves (x2 - gap)(y1 - gap) = ψ (x1 + gap)(y2 + gap). No term under the root is negative.
                root = sqrt((x2 - y1) * (x2 - y1) + psi * (psi * (x1 - y2) * (x1 - y2) + 2 * P * Q + 4 * (g + h)))
                gap = 2 * (g - psi * h) / (P + psi * Q + root)
                precision = root / ((x2 - gap) * (y1 - gap))
                squares, gaps, variance = squares + gap * gap * precision, gaps + gap, variance + 1 / precision
                used += 1
    return squares, gaps, variance, used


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
