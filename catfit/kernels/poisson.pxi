# Newton's method for log-linear and RC models. Fast twin of reference.loglinear.newton_raphson and of
# reference.rc.fit.
#
# A term depends on a cell only through that cell's place in one margin. Each cell's few non-zero entries
# are looked up in the terms' small sparse matrices, so the design is never formed. Products φ μ ν add their
# derivatives to that row, and all parameters then move together.

import itertools
import math

from libc.string cimport memcpy, memset

cdef extern from * nogil:
    const double CELL_ROUNDING "1e-14"  # the rounding error of a cell's deviance, relative to the terms in it
    const double PRODUCT_RIDGE "1e-7"  # of the information's diagonal: fixes the scores' free location and scale
    # Σ m (Δ log m)² from a known maximum: a step that ends nearer, also relative to its start, converges to it
    const double LANDING "0.02"

cdef enum:
    MOST_PEAKS = 4  # maxima of one table that later starts are compared with

cdef struct Peak:
    const double* theta
    const double* m
    double* eta
    double value
    Progress end


cdef inline double product_without(const double* theta, const idx* places, idx size, idx a, idx b) noexcept nogil:
    cdef double total = 1
    cdef idx j
    for j in range(size):
        if j != a and j != b:
            total *= theta[places[j]]
    return total


@final
cdef class TableModel(Objective):
    """`strides[t]` maps a cell to its row, from `bases[t]` on, in the stacked compressed rows of the terms.

    Each of the `products` says where its factors lie among all the parameters, as factors × cells. With
    `owners`, the information is held as that `Arrow`.
    """

    cdef idx ndim, cells, n_terms, n_rows, n_products, n_factors, linear, n_entries
    cdef const idx* shape
    cdef const idx* strides
    cdef const idx* bases
    cdef const idx* start
    cdef const idx* column
    cdef const double* data
    cdef const idx* products  # where each starts among the factors,
    cdef const idx* factors   # and their places, as cells × factors
    cdef const double* n
    cdef const double* offset
    cdef const idx* far
    cdef double* m
    cdef idx* level     # the current cell: its levels, its row in each term,
    cdef idx* row
    cdef idx* at        # and its entries
    cdef double* x
    cdef double* by_row  # what a step adds to each row of the terms
    cdef Arrow arrow
    cdef idx n_sums     # in the gradient and the information
    cdef const double* guide
    cdef double bend, strain
    cdef double* eta    # for each cell, with products: its predictor, and how a step would change that
    cdef double* change
    cdef Peak peaks[MOST_PEAKS]
    cdef idx tries, tried, n_peaks, caught

    def __init__(self, shape, strides, bases, start, column, data, idx linear, products, idx v, owners=None):
        self.ndim, self.n_terms, self.n_products = len(shape), len(bases), len(products)
        require(min(shape) > 0 and math.prod(map(int, shape)) < MAX_CELLS and 0 <= linear <= v, "the shape")
        self.cells, self.linear, self.v = math.prod(map(int, shape)), linear, v
        self.shape = self.indices(shape, self.ndim, self.cells + 1)
        cdef idx t, axis, last, rows = len(start) - 1
        self.strides = self.indices(strides, self.n_terms * self.ndim, self.cells + 1)
        self.bases = self.indices(bases, self.n_terms, rows)
        self.start = self.offsets(start, rows, len(data))
        self.column, self.data = self.indices(column, len(data), linear), self.reals(data, len(data))
        for t in range(self.n_terms):
            last = self.bases[t]
            for axis in range(self.ndim):
                last += self.strides[t * self.ndim + axis] * (self.shape[axis] - 1)
            require(last < rows, "a term reaches past its rows")
        require(all([len(factors) > 0 for factors in products]), "a product")
        self.n_factors = sum(map(len, products))
        self.products = self.offsets([0, *itertools.accumulate(map(len, products))], self.n_products, self.n_factors)
        places = np.concatenate(products).T if self.n_products else []
        self.factors = self.indices(places, self.n_factors * self.cells, v)
        last = 0
        for t in range(rows):
            last = max(last, self.start[t + 1] - self.start[t])
        last = self.n_terms * last + self.n_factors
        self.level = <idx*> self.structs(self.ndim + self.n_terms + last, sizeof(idx))
        self.row, self.at = self.level + self.ndim, self.level + self.ndim + self.n_terms
        self.n_rows, self.by_row = rows, self.doubles(rows)
        self.arrow = None if owners is None else Arrow(owners, v)
        self.n_sums = v + (v * v if owners is None else self.arrow.size)
        self.x, self.gradient = self.doubles(last), self.doubles(self.n_sums)
        self.information, self.bend = self.gradient + v, 1
        if self.n_products:
            self.eta, self.change = self.doubles(self.cells), self.doubles(self.cells)
            for t in range(MOST_PEAKS):
                self.peaks[t].eta = self.doubles(self.cells)

    cdef inline void seek(self, idx cell) noexcept nogil:
        """Move on to this cell, which is the first or the next."""
        cdef idx t, axis, change
        if cell == 0:
            memset(self.level, 0, self.ndim * sizeof(idx))
            memcpy(self.row, self.bases, self.n_terms * sizeof(idx))
            return
        for axis in range(self.ndim - 1, -1, -1):
            change = 1 if self.level[axis] + 1 < self.shape[axis] else -self.level[axis]
            self.level[axis] += change
            for t in range(self.n_terms):
                self.row[t] += change * self.strides[t * self.ndim + axis]
            if change == 1:
                return

    cdef inline double look_up(self, idx cell, const double* theta) noexcept nogil:
        """Collect the current cell's derivatives. Returns its predictor, or 0 if theta is NULL."""
        cdef idx t, e, k = 0
        cdef double eta = 0
        for t in range(self.n_terms):
            for e in range(self.start[self.row[t]], self.start[self.row[t] + 1]):
                self.at[k], self.x[k] = self.column[e], self.data[e]
                k += 1
        self.n_entries = k
        if not theta:
            return 0
        for e in range(k):
            eta += self.x[e] * theta[self.at[e]]
        return eta + self.look_up_products(cell, theta)

    cdef inline double look_up_products(self, idx cell, const double* theta) noexcept nogil:
        """Append the derivatives of the products to the entries. Returns their sum."""
        cdef idx t, e, size
        cdef idx* at = self.at + self.n_entries
        cdef double* x = self.x + self.n_entries
        cdef const idx* p = self.factors + cell * self.n_factors
        cdef double phi, mu, nu, total = 0
        for t in range(self.n_products):
            size = self.products[t + 1] - self.products[t]
            if size == 3:  # the usual case, without loops
                at[0], at[1], at[2] = p[0], p[1], p[2]
                if self.far and (self.far[p[1]] or self.far[p[2]]):
                    at[0] = self.v - self.n_products + t
                phi, mu, nu = theta[at[0]], theta[p[1]], theta[p[2]]
                x[0], x[1], x[2] = mu * nu, phi * nu, phi * mu
            else:
                for e in range(size):
                    at[e], x[e] = p[e], product_without(theta, p, size, e, e)
            total += theta[at[0]] * x[0]
            at, x, p = at + size, x + size, p + size
        self.n_entries += self.n_factors
        return total

    cdef inline double* entry(self, idx a, idx b) noexcept nogil:
        return self.information + (a * self.v + b if self.arrow is None else self.arrow.place(a, b))

    cdef inline int add_row(self, double score, double weight) except -1 nogil:
        """Each pair of entries is added once, on either side of the diagonal; `fold` completes the matrix."""
        cdef idx a, b, n = self.n_entries
        cdef double wx
        cdef double* line
        for a in range(n):
            self.gradient[self.at[a]] += score * self.x[a]
        if self.arrow is not None:
            self.arrow.add(self.information, self.at, self.x, n, weight)
        elif weight:
            for a in range(n):
                wx, line = weight * self.x[a], self.information + self.at[a] * self.v
                for b in range(a):
                    line[self.at[b]] += wx * self.x[b]
                line[self.at[a]] += wx * self.x[a] / 2
        return self.poll(20 + n * n)

    cdef inline void add_curvature(self, const double* theta, idx t, double residual) noexcept nogil:
        """The second derivatives of a product in the current cell."""
        cdef const idx* p = self.at + self.n_entries - self.n_factors + self.products[t]
        cdef idx a, b, size = self.products[t + 1] - self.products[t]
        if size == 3:
            self.entry(p[0], p[1])[0] -= residual * theta[p[2]]
            self.entry(p[0], p[2])[0] -= residual * theta[p[1]]
            self.entry(p[1], p[2])[0] -= residual * theta[p[0]]
        else:
            for a in range(size):
                for b in range(a):
                    self.entry(p[a], p[b])[0] -= residual * product_without(theta, p, size, a, b)

    cdef bint solve_step(self, double ridge) noexcept nogil:
        if self.arrow is None:
            return Objective.solve_step(self, ridge)
        return solve_arrow(self.arrow, self.information, self.gradient, ridge, self.step)

    cdef void fold(self) noexcept nogil:
        cdef idx i, j, v = self.v
        for i in range(v if self.arrow is None else 0):
            for j in range(i + 1):
                self.information[j * v + i] += self.information[i * v + j]
                self.information[i * v + j] = self.information[j * v + i]

    cdef int evaluate(self, const double* theta) except -1 nogil:
        cdef idx cell, t
        cdef double eta, m, residual
        self.value = self.noise = 0
        zero(self.gradient, self.n_sums)
        for cell in range(self.cells):
            self.seek(cell)
            self.m[cell] = 0
            if self.offset[cell] == -INFINITY:
                continue
            eta = self.offset[cell] + self.look_up(cell, theta)
            m = self.m[cell] = exp(eta)
            residual = self.n[cell] - m
            self.value -= half_deviance(self.n[cell], m)
            self.noise += CELL_ROUNDING * (fabs(residual) * (1 + fabs(eta)) + min(m, <double> LARGE_COUNT))
            self.add_row(residual, m)
            for t in range(self.n_products):
                self.add_curvature(theta, t, self.bend * residual)
                self.eta[cell] = eta
        self.fold()
        return 0

    cdef double reach(self, const double* theta, const double* step) noexcept nogil:
        """The largest change in a log count, to first order; or -1 if the step leads to a known maximum."""
        cdef idx cell, t, e
        cdef double change, longest = 0
        for t in range(self.n_rows):
            change = 0
            for e in range(self.start[t], self.start[t + 1]):
                change += self.data[e] * step[self.column[e]]
            self.by_row[t] = change
        for cell in range(self.cells):
            self.seek(cell)
            if self.offset[cell] > -INFINITY:
                change = 0
                for t in range(self.n_terms):
                    change += self.by_row[self.row[t]]
                self.n_entries = 0
                self.look_up_products(cell, theta)
                for e in range(self.n_entries):
                    change += self.x[e] * step[self.at[e]]
                longest = max(longest, fabs(change))
                if self.n_peaks:
                    self.change[cell] = change
        for e in range(self.n_peaks):
            if self.lands_on(self.peaks + e):
                self.caught = e
                return -1
        self.caught = -1
        return longest

    cdef bint lands_on(self, const Peak* peak) noexcept nogil:
        cdef double gap, before = 0, after = 0
        cdef idx cell
        for cell in range(self.cells):
            gap = self.eta[cell] - peak.eta[cell]
            before += peak.m[cell] * gap * gap
            after += peak.m[cell] * (gap + self.change[cell]) * (gap + self.change[cell])
        return after < LANDING * min(before, 1) and self.value <= peak.value

    cdef int begin(self, double* theta, const double* guide) except -1 nogil:
        """Set the linear parameters by regressing the guide's log counts, less the offset and the products."""
        cdef idx cell, smallest = -1
        cdef double n, eta, mean = 0
        for cell in range(self.cells):
            mean += self.n[cell] / self.cells
            if self.n[cell] > 0 and (smallest < 0 or self.n[cell] < self.n[smallest]):
                smallest = cell
        self.flat = FLAT_PER_UNIT * self.n[max(smallest, 0)] + FLAT_PER_TOTAL * mean * self.cells
        zero(theta, self.linear)
        zero(self.gradient, self.n_sums)
        for cell in range(self.cells):
            self.seek(cell)
            if self.offset[cell] > -INFINITY:
                n, eta = guide[cell] or self.n[max(smallest, 0)] / 4, self.offset[cell] + self.look_up(cell, theta)
                self.n_entries -= self.n_factors
                self.add_row(n * (log(n) - eta), n)
        self.fold()
        self.solve_step(0)
        copy(theta, self.step, self.linear)
        return 0

    cdef int refit(
        self, const double* counts, double* theta, double* out, double tol, idx max_iter, Progress* end
    ) except -1 nogil:
        cdef Peak* peak
        if self.tried % self.tries == 0:
            self.n_peaks = 0
        self.n, self.m, self.bend, self.caught, self.tried = counts, out, 1, -1, self.tried + 1
        self.begin(theta, self.guide if self.guide else counts)
        self.maximise(theta, tol, max_iter, PRODUCT_RIDGE if self.n_products else 0, end)
        if self.caught >= 0:
            peak = self.peaks + self.caught
            copy(theta, peak.theta, self.v)
            copy(out, peak.m, self.cells)
            end[0] = peak.end
        elif not (self.n_products and end.converged):
            return 0
        elif self.strain > 1:
            self.bend = self.strain
            self.evaluate(theta)
            end.converged = self.solve_step(PRODUCT_RIDGE)
        elif self.n_peaks < MOST_PEAKS:
            peak = self.peaks + self.n_peaks
            peak.theta, peak.m, peak.value, peak.end = theta, out, self.value, end[0]
            copy(peak.eta, self.eta, self.cells)
            self.n_peaks += 1
        return 0

    def fit(self, tables, offset, theta, double tol, idx max_iter, guide=None, far=None, idx tries=1, double strain=1):
        """Fit each table from its row of theta, which changes in place. Returns counts and rows of progress.

        `guide` has counts to start near, in place of the table's. `far` flags some scores among the parameters:
        in their cells a product has a second φ. These are the last parameters, one for each product.

        Each run of `tries` rows has one table, so a start that heads for the maximum of an earlier one ends there.
        A fit converges only if it would still be a maximum with residuals `strain` times as large.
        """
        require(tries > 0 and (far is None or self.n_products <= self.v), "the tries, or the second φ")
        self.offset, self.tries, self.tried, self.strain = self.reals(offset, self.cells), tries, 0, strain
        self.guide, self.far = NULL, NULL
        if guide is not None:
            self.guide = self.reals(guide, self.cells)
        if far is not None:
            self.far = self.indices(far, self.v, 2)
        if not self.step:
            self.prepare_solver()
        return fit_stack(self, tables, self.cells, theta, self.cells, tol, max_iter)

    def gram(self, const double[::1] weights):
        """X'WX."""
        require(weights.shape[0] == self.cells and self.arrow is None, "cells, or the form of the information")
        cdef double[:, ::1] out = np.empty((self.v, self.v))
        cdef idx cell
        with nogil:
            zero(self.gradient, self.n_sums)
            for cell in range(self.cells):
                self.seek(cell)
                self.look_up(cell, NULL)
                self.add_row(0, weights[cell])
            self.fold()
            copy(&out[0, 0], self.information, self.v * self.v)
        return np.asarray(out)

    def cross(self, const double[:, ::1] tables):
        """X'v for each row v."""
        require(tables.shape[1] == self.cells, "cells")
        cdef const double[:, ::1] by_cell = np.ascontiguousarray(np.asarray(tables).T)
        cdef double[:, ::1] out = np.zeros((self.v, tables.shape[0]))
        cdef idx cell, e
        with nogil:
            for cell in range(self.cells):
                self.seek(cell)
                self.look_up(cell, NULL)
                for e in range(self.n_entries):
                    axpy(&out[self.at[e], 0], self.x[e], &by_cell[cell, 0], tables.shape[0])
                self.poll(20 + tables.shape[0] * self.n_entries)
        return np.asarray(out).T

    def variances(self, const double[:, ::1] cov):
        """The diagonal of X cov X'."""
        require(cov.shape[0] == cov.shape[1] == self.v, "the covariance")
        cdef double[::1] out = np.zeros(self.cells)
        cdef idx cell, a, b
        cdef double total
        with nogil:
            for cell in range(self.cells):
                self.seek(cell)
                self.look_up(cell, NULL)
                for a in range(self.n_entries):
                    total = cov[self.at[a], self.at[a]] * self.x[a] / 2
                    for b in range(a):
                        total += cov[self.at[a], self.at[b]] * self.x[b]
                    out[cell] += 2 * total * self.x[a]
                self.poll(20 + self.n_entries * self.n_entries)
        return np.asarray(out)
