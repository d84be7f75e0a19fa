# Dense linear algebra on row-major matrices. Small problems run here, in a fixed order of operations;
# large ones go to SciPy's BLAS and LAPACK.

from libc.math cimport sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm
from scipy.linalg.cython_lapack cimport dpotrf, dpotri

cdef enum:
    LARGE = 512


cdef inline inlined_void zero(double* x, idx n) noexcept nogil:
    memset(x, 0, n * sizeof(double))


cdef inline inlined_void copy(double* target, const double* x, idx n) noexcept nogil:
    memcpy(target, x, n * sizeof(double))


cdef inline inlined_void axpy(double* y, double a, const double* x, idx n) noexcept nogil:
    cdef idx i
    for i in range(n):
        y[i] += a * x[i]


cdef inline inlined_double dot(const double* x, const double* y, idx n) noexcept nogil:
    """Eight running sums, which the compiler may vectorise without reordering anything."""
    cdef double part[8]
    cdef double total = 0
    cdef idx i, j, whole = n - n % 8
    if whole:
        for j in range(8):
            part[j] = 0
        for i in range(0, whole, 8):
            for j in range(8):
                part[j] += x[i + j] * y[i + j]
        total = ((part[0] + part[4]) + (part[1] + part[5])) + ((part[2] + part[6]) + (part[3] + part[7]))
    for i in range(whole, n):
        total += x[i] * y[i]
    return total


cdef inline idx packed(idx a, idx b) noexcept nogil:
    """Where entry (a, b) of a symmetric matrix lies in its lower triangle, stored row by row."""
    return a * (a + 1) // 2 + b if b <= a else b * (b + 1) // 2 + a


cdef void mirror(double* a, idx n) noexcept nogil:
    """Copy the upper triangle to the lower."""
    cdef idx i, j
    for i in range(n):
        for j in range(i):
            a[i * n + j] = a[j * n + i]


cdef void add_dots(
    double* out, idx stride, const double* a, idx n_a, const double* b, idx n_b, idx length
) noexcept nogil:
    """out[i, j] += a[i] · b[j], for vectors stored end to end."""
    cdef int m = n_b, n = n_a, k = length, ld = stride
    cdef double one = 1
    if m and n:
        dgemm("T", "N", &m, &n, &k, &one, <double*> b, &k, <double*> a, &k, &one, out, &ld)


cdef cloned_void multiply(
    double* out, const double* a, bint transposed, const double* b, idx n, idx columns
) noexcept nogil:
    """out = a b, or a' b, for a of n × n."""
    cdef idx i, j
    zero(out, n * columns)
    for i in range(n):
        for j in range(n):
            axpy(out + i * columns, a[j * n + i] if transposed else a[i * n + j], b + j * columns, columns)


cdef inline inlined_int factor_rows(double* L, const double* a, const double* floor, idx n) noexcept nogil:
    """Cholesky's factor of the lower triangle of a, with reciprocals on its diagonal.

    A column whose pivot is not above its floor is left zero. Returns the first such column, or -1.
    """
    cdef idx i, j
    cdef int dropped = -1
    cdef double pivot
    for i in range(n):
        for j in range(i):
            L[i * n + j] = (a[i * n + j] - dot(L + i * n, L + j * n, j)) * L[j * n + j]
        pivot = a[i * n + i] - dot(L + i * n, L + i * n, i)
        if pivot > floor[i] and pivot > 0:
            L[i * n + i] = 1 / sqrt(pivot)
        else:
            L[i * n + i] = 0
            if dropped < 0:
                dropped = i
    return dropped


cdef cloned_int factor(double* L, const double* a, const double* floor, idx n) noexcept nogil:
    """As factor_rows, but by LAPACK if the matrix is large and has no column to drop."""
    cdef int size = n, failed = 1
    cdef idx i
    if n > LARGE:
        copy(L, a, n * n)
        dpotrf("U", &size, L, &size, &failed)
        for i in range(n):
            failed = failed or not L[i * n + i] * L[i * n + i] > floor[i]
            L[i * n + i] = 1 / L[i * n + i]
    return factor_rows(L, a, floor, n) if failed else -1


cdef cloned_void solve(double* x, const double* L, idx n) noexcept nogil:
    """x ← (L L')⁻¹ x; dropped columns get 0."""
    cdef idx i
    for i in range(n):
        x[i] = (x[i] - dot(L + i * n, x, i)) * L[i * n + i]
    for i in range(n - 1, -1, -1):
        x[i] *= L[i * n + i]
        axpy(x, -x[i], L + i * n, i)


cdef inline inlined_void invert_rows(double* out, const double* L, idx n) noexcept nogil:
    """The lower triangle of (L L')⁻¹. The upper one holds the columns of L⁻¹ on the way."""
    cdef idx i, j
    for i in range(n):
        out[i * n + i] = L[i * n + i]
        for j in range(i):
            out[j * n + i] = -dot(L + i * n + j, out + j * n + j, i - j) * L[i * n + i]
    for i in range(n):
        for j in range(i + 1):
            out[i * n + j] = dot(out + i * n + i, out + j * n + i, n - i)


cdef cloned_void invert(double* out, const double* L, idx n) noexcept nogil:
    """out = (L L')⁻¹, in full; dropped columns get 0."""
    cdef int size = n, failed = 1
    cdef idx i, j
    if n > LARGE:
        copy(out, L, n * n)
        for i in range(n):
            out[i * n + i] = 1 / L[i * n + i] if L[i * n + i] else 0
        dpotri("U", &size, out, &size, &failed)
    if failed:
        invert_rows(out, L, n)
    for i in range(n):
        for j in range(i):
            out[j * n + i] = out[i * n + j]


def inverse(const double[:, ::1] matrix, double tol):
    """The inverse on the columns whose pivots exceed tol times their diagonal, and a mask of these."""
    cdef idx n = matrix.shape[0]
    require(matrix.shape[1] == n, "the matrix is not square")
    cdef const double[::1] floor = tol * np.diag(matrix)
    cdef double[:, ::1] L = np.zeros((n, n)), out = np.zeros((n, n))
    if n:
        with nogil:
            factor(&L[0, 0], &matrix[0, 0], &floor[0], n)
            invert(&out[0, 0], &L[0, 0], n)
    return np.asarray(out), np.diag(L) > 0
