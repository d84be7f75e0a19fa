# Cholesky's method for a matrix that is block diagonal but for a border, as a factor with many levels gives.
#
# With the blocks first, the matrix is [D B'; B F] and its factor [L 0; Y R], where L L' = D, Y = B L⁻ᵀ and
# R R' = F - Y Y'. Only R is dense. A matrix without blocks is all border.

cdef enum:
    WIDE_BORDER = 256  # BLAS is quicker for Y Y' with more rows than this


cdef class Cholesky(Owner):
    """`blocks` has a number for each column, or -1 in the border. Entries between two blocks are taken as zero."""

    cdef idx n, e, m, n_blocks  # all columns, those in blocks, and those in the border
    cdef const idx* order
    cdef const idx* starts
    cdef double* L
    cdef double* B      # B', then Y', and at last H'
    cdef double* Y
    cdef double* R      # -F, and then R
    cdef double* floor
    cdef double* x

    def __init__(self, idx n, blocks=None):
        self.n = self.m = n
        if blocks is not None:
            require(len(blocks) == n, "the blocks")
            sizes = np.bincount(blocks[blocks >= 0])
            self.e, self.n_blocks = sizes.sum(), len(sizes)
            self.m = n - self.e
            self.order = self.indices(np.argsort(blocks % (self.n_blocks + 1), kind="stable"), n, n)
            self.starts = self.offsets(np.cumsum(np.append(0, sizes)), self.n_blocks, self.e)
            self.B, self.Y = self.doubles(self.m * n), self.doubles(self.m * self.e)
            self.L, self.floor, self.x = self.doubles(sizes @ sizes), self.doubles(n), self.doubles(n)
        self.R = self.doubles(self.m * self.m)

    cdef bint factor(self, const double* a, const double* floor) noexcept nogil:
        """Of a matrix in full. A column whose pivot is not above its floor is dropped. Returns whether none is."""
        cdef idx b, i, j, size, n = self.n, e = self.e, m = self.m
        cdef const idx* own
        cdef double* L = self.L
        if not self.order:
            return factor(self.R, a, floor, n) < 0
        for i in range(n):
            self.floor[i] = floor[self.order[i]]
        for b in range(self.n_blocks):
            own, size = self.order + self.starts[b], self.starts[b + 1] - self.starts[b]
            for i in range(size):
                for j in range(i + 1):
                    L[i * size + j] = a[own[i] * n + own[j]]
                for j in range(m):
                    self.B[(self.starts[b] + i) * m + j] = a[own[i] * n + self.order[e + j]]
            L += size * size
        for i in range(m):
            for j in range(i + 1):
                self.R[i * m + j] = -a[self.order[e + i] * n + self.order[e + j]]
        return eliminate(self)

    cdef void through_blocks(self, double* x, bint back) noexcept nogil:
        """x ← L⁻¹ x, or L⁻ᵀ x."""
        cdef const double* L = self.L
        cdef idx b, size
        for b in range(self.n_blocks):
            size = self.starts[b + 1] - self.starts[b]
            if back:
                substitute_back(x + self.starts[b], L, size)
            else:
                substitute_forward(x + self.starts[b], L, size)
            L += size * size

    cdef void solve(self, double* b) noexcept nogil:
        """b ← the inverse times b; dropped columns get 0."""
        cdef idx i, e = self.e
        cdef double* x = self.x
        if not self.order:
            solve(b, self.R, self.n)
            return
        for i in range(self.n):  # the border's part changes its sign twice, as the kernels add
            x[i] = b[self.order[i]] * (1 if i < e else -1)
        self.through_blocks(x, False)
        add_row(x + e, x, self.Y, self.m, e, e)
        solve(x + e, self.R, self.m)
        combine(x, x + e, 1, 1, self.Y, self.m, e)
        self.through_blocks(x, True)
        for i in range(self.n):
            b[self.order[i]] = x[i] * (1 if i < e else -1)

    cdef int invert(self, double* out) except -1 nogil:
        """The inverse in full: H H' and D⁻¹, where H = [-L⁻ᵀ Y'; I] R⁻ᵀ. It uses up the factor."""
        cdef idx b, i, j, size, n = self.n, e = self.e, m = self.m
        cdef const idx* own
        cdef const double* L = self.L
        cdef double* H = self.B
        if not self.order:
            invert(out, self.R, n)
            return 0
        zero(H, n * m)
        for j in range(m):
            self.through_blocks(self.Y + j * e, True)
            for i in range(e):
                H[j * n + self.order[i]] = -self.Y[j * e + i]
            H[j * n + self.order[e + j]] = 1
            combine(H + j * n, self.R + j * m, 1, -1, H, j, n)
            for i in range(n):
                H[j * n + i] *= self.R[j * m + j]
        outer_products(out, H, m, n)
        for b in range(self.n_blocks):
            own, size = self.order + self.starts[b], self.starts[b + 1] - self.starts[b]
            for i in range(size):
                zero(self.x, size)
                self.x[i] = 1
                solve(self.x, L, size)
                for j in range(size):
                    out[own[i] * n + own[j]] += self.x[j]
            L += size * size
        return 0

    def of(self, const double[:, ::1] matrix, const double[::1] floor):
        """Factor a matrix, and return which columns are kept."""
        cdef idx b, i, size
        cdef const double* L = self.L
        require(matrix.shape[0] == matrix.shape[1] == floor.shape[0] == self.n > 0, "the matrix")
        cdef double[::1] pivots = np.empty(self.n)
        with nogil:
            self.factor(&matrix[0, 0], &floor[0])
            for b in range(self.n_blocks):
                size = self.starts[b + 1] - self.starts[b]
                for i in range(size):
                    pivots[self.order[self.starts[b] + i]] = L[i * size + i]
                L += size * size
            for i in range(self.m):
                pivots[self.order[self.e + i] if self.order else i] = self.R[i * self.m + i]
        return np.asarray(pivots) != 0

    def solve_rows(self, double[:, ::1] rows):
        cdef idx i
        require(rows.shape[1] == self.n > 0, "the rows")
        with nogil:
            for i in range(rows.shape[0]):
                self.solve(&rows[i, 0])
                self.poll(self.n * self.m)

    def inverse(self):
        cdef double[:, ::1] out = np.empty((self.n, self.n))
        with nogil:
            self.invert(&out[0, 0])
        return np.asarray(out)


cdef cloned_int eliminate(Cholesky c) noexcept nogil:
    """Factor in place what was loaded: B, and the lower triangles of the blocks and of -F."""
    cdef idx b, i, j, size, e = c.e, m = c.m
    cdef double* L = c.L
    cdef double* rows
    cdef bint regular = True
    for b in range(c.n_blocks):
        rows, size = c.B + c.starts[b] * m, c.starts[b + 1] - c.starts[b]
        regular &= factor_rows(L, L, c.floor + c.starts[b], size) < 0
        for i in range(size):
            for j in range(i):
                axpy(rows + i * m, -L[i * size + j], rows + j * m, m)
            for j in range(m):
                rows[i * m + j] *= L[i * size + i]
                c.Y[j * e + c.starts[b] + i] = rows[i * m + j]
        L += size * size
    i, size = 0, m if m > WIDE_BORDER else 3
    while i < m and e:
        add_dots(c.R + i * (m + 1), m, c.Y + i * e, m - i, c.Y + i * e, min(size, m - i), e)
        i += size
    for i in range(m):
        for j in range(i + 1):
            c.R[i * m + j] *= -1
            c.R[j * m + i] = c.R[i * m + j]
    factor_in_place(c.R, c.floor + e, m, c.x)
    for i in range(m):
        regular &= c.R[i * m + i] != 0
    return regular
