# Newton's method for log-linear and RC models. Fast twin of reference.loglinear.newton_raphson and of
# reference.rc.fit.
#
# A term depends on a cell only through that cell's place in one margin. Each cell's few non-zero entries
# are looked up in the terms' small sparse matrices, so the design is never formed. Products φ μ ν add their
# derivatives to that row, and all parameters then move together.

from cython cimport final
from libc.string cimport memcpy, memset

cdef extern from * nogil:
    const double CELL_ROUNDING "1e-14"  # the rounding error of a cell's deviance, relative to the terms in it
    const double PRODUCT_RIDGE "1e-7"  # of the information's diagonal: fixes the scores' free location and scale


@final
cdef class TableModel(Objective):
    """`strides[t]` maps a cell to its row, from `bases[t]` on, in the stacked compressed rows of the terms.

    `products` has a row for each: two axes, and where φ, μ and ν lie among all the parameters.
    """

    cdef idx ndim, cells, n_terms, n_products, linear, n_entries
    cdef const idx* shape
    cdef const idx* strides
    cdef const idx* bases
    cdef const idx* start
    cdef const idx* column
    cdef const double* data
    cdef const idx* products
    cdef const double* n
    cdef const double* offset
    cdef const idx* far
    cdef double* m
    cdef idx* level     # the current cell: its levels, its row in each term,
    cdef idx* row
    cdef idx* at        # and its entries
    cdef double* x

    def __init__(self, shape, strides, bases, start, column, data, idx linear, products, idx v):
        self.ndim, self.n_terms, self.n_products = len(shape), len(bases), len(products)
        require(min(shape) > 0 and np.prod(shape, dtype=float) < MAX_CELLS and 0 <= linear <= v, "the shape")
        self.cells, self.linear, self.v = np.prod(shape, dtype=np.int64), linear, v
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
        self.products = self.indices(products, 5 * self.n_products, max(v, self.ndim))
        for a, b, phi, mu, nu in products:
            require(max(a, b) < self.ndim and max(phi + 1, mu + shape[a], nu + shape[b]) <= v, "a product")
        last = self.n_terms * np.diff(start).max(initial=0) + 3 * self.n_products
        self.level = <idx*> self.structs(self.ndim + self.n_terms + last, sizeof(idx))
        self.row, self.at = self.level + self.ndim, self.level + self.ndim + self.n_terms
        self.x, self.gradient = self.doubles(last), self.doubles(v * (v + 1))
        self.information = self.gradient + v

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

    cdef inline double look_up(self, const double* theta) noexcept nogil:
        """Collect the current cell's derivatives. Returns its predictor, or 0 if theta is NULL."""
        cdef idx t, e, phi, mu, nu, k = 0
        cdef double eta = 0
        cdef const idx* p
        for t in range(self.n_terms):
            for e in range(self.start[self.row[t]], self.start[self.row[t] + 1]):
                self.at[k], self.x[k] = self.column[e], self.data[e]
                k += 1
        if theta:
            for e in range(k):
                eta += self.x[e] * theta[self.at[e]]
            for t in range(self.n_products):
                p = self.products + 5 * t
                phi, mu, nu = p[2], p[3] + self.level[p[0]], p[4] + self.level[p[1]]
                if self.far and (self.far[mu] or self.far[nu]):
                    phi = self.v - self.n_products + t
                self.at[k], self.x[k] = phi, theta[mu] * theta[nu]
                self.at[k + 1], self.x[k + 1] = mu, theta[phi] * theta[nu]
                self.at[k + 2], self.x[k + 2] = nu, theta[phi] * theta[mu]
                eta += theta[phi] * self.x[k]
                k += 3
        self.n_entries = k
        return eta

    cdef inline int add_row(self, double score, double weight) except -1 nogil:
        """Each pair of entries is added once, on either side of the diagonal; `fold` completes the matrix."""
        cdef idx a, b
        cdef double wx
        cdef double* line
        for a in range(self.n_entries):
            self.gradient[self.at[a]] += score * self.x[a]
            if weight:
                wx, line = weight * self.x[a], self.information + self.at[a] * self.v
                for b in range(a):
                    line[self.at[b]] += wx * self.x[b]
                line[self.at[a]] += wx * self.x[a] / 2
        return self.poll(20 + self.n_entries * self.n_entries)

    cdef void fold(self) noexcept nogil:
        cdef idx i, j, v = self.v
        for i in range(v):
            for j in range(i + 1):
                self.information[j * v + i] += self.information[i * v + j]
                self.information[i * v + j] = self.information[j * v + i]

    cdef int evaluate(self, const double* theta) except -1 nogil:
        cdef idx cell, t, phi, mu, nu, v = self.v
        cdef const idx* last
        cdef double eta, m, residual
        self.value = self.noise = 0
        zero(self.gradient, v * (v + 1))
        for cell in range(self.cells):
            self.seek(cell)
            self.m[cell] = 0
            if self.offset[cell] == -INFINITY:
                continue
            eta = self.offset[cell] + self.look_up(theta)
            m = self.m[cell] = exp(eta)
            residual = self.n[cell] - m
            self.value -= half_deviance(self.n[cell], m)
            self.noise += CELL_ROUNDING * (fabs(residual) * (1 + fabs(eta)) + min(m, <double> LARGE_COUNT))
            self.add_row(residual, m)
            for t in range(self.n_products):  # the products' own second derivatives
                last = self.at + self.n_entries - 3 * t - 3
                phi, mu, nu = last[0], last[1], last[2]
                self.information[phi * v + mu] -= residual * theta[nu]
                self.information[phi * v + nu] -= residual * theta[mu]
                self.information[mu * v + nu] -= residual * theta[phi]
        self.fold()
        return 0

    cdef double reach(self, const double* theta, const double* step) noexcept nogil:
        """The largest change in a log count, to first order."""
        cdef idx cell, e
        cdef double change, longest = 0
        for cell in range(self.cells):
            self.seek(cell)
            if self.offset[cell] > -INFINITY:
                self.look_up(theta if self.n_products else NULL)
                change = 0
                for e in range(self.n_entries):
                    change += self.x[e] * step[self.at[e]]
                longest = max(longest, fabs(change))
        return longest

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
        zero(self.gradient, self.v * (self.v + 1))
        for cell in range(self.cells):
            self.seek(cell)
            if self.offset[cell] > -INFINITY:
                n, eta = guide[cell] or self.n[max(smallest, 0)] / 4, self.offset[cell] + self.look_up(theta)
                self.n_entries -= 3 * self.n_products
                self.add_row(n * (log(n) - eta), n)
        self.fold()
        self.solve_step(0)
        copy(theta, self.step, self.linear)
        return 0

    def fit(
        self, const double[:, ::1] tables, offset, double[:, ::1] theta, double tol, idx max_iter, guide=None, far=None
    ):
        """Fit each table from its row of theta, which changes in place. Returns counts and rows of progress.

        `guide` has counts to start near, in place of the table's. `far` flags some scores among the parameters:
        in their cells a product has a second φ. These are the last parameters, one for each product.
        """
        require(tables.shape[0] == theta.shape[0] and tables.shape[1] == self.cells, "the tables")
        require(theta.shape[1] == self.v, "the starts")
        cdef double[:, ::1] fitted = np.empty((tables.shape[0], self.cells))
        cdef double[:, ::1] ends = np.empty((tables.shape[0], 3))
        cdef Progress end
        cdef idx b
        self.offset = self.reals(offset, self.cells)
        require(far is None or self.n_products <= self.v, "the second φ")
        cdef const double* near = NULL
        if guide is not None:
            near = self.reals(guide, self.cells)
        self.far = NULL
        if far is not None:
            self.far = self.indices(far, self.v, 2)
        self.prepare_solver()
        with nogil:
            for b in range(tables.shape[0]):
                self.n, self.m = &tables[b, 0], &fitted[b, 0]
                self.begin(&theta[b, 0], near if near else self.n)
                self.maximise(&theta[b, 0], tol, max_iter, PRODUCT_RIDGE if self.n_products else 0, &end)
                ends[b, 0], ends[b, 1], ends[b, 2] = end.converged, end.n_iter, end.gap
        return np.asarray(fitted), np.asarray(ends)

    def gram(self, const double[::1] weights):
        """X'WX."""
        require(weights.shape[0] == self.cells, "cells")
        cdef double[:, ::1] out = np.empty((self.v, self.v))
        cdef idx cell
        with nogil:
            zero(self.gradient, self.v * (self.v + 1))
            for cell in range(self.cells):
                self.seek(cell)
                self.look_up(NULL)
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
                self.look_up(NULL)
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
                self.look_up(NULL)
                for a in range(self.n_entries):
                    total = cov[self.at[a], self.at[a]] * self.x[a] / 2
                    for b in range(a):
                        total += cov[self.at[a], self.at[b]] * self.x[b]
                    out[cell] += 2 * total * self.x[a]
                self.poll(20 + self.n_entries * self.n_entries)
        return np.asarray(out)
