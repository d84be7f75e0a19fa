# The factors of a design, as codes: their part of Xb, X'v and X'WX. `catfit._solvers.coded` has the design.
#
# An item is one strand in one copy of the coefficients. Its block of X'WX with the numbers of a copy is a sum for
# each level, and with another item a two-way table, or only its diagonal if both have the same codes. The sums are
# in raw columns: the numbers copy by copy, then every level of every item. A sparse map leads to the parameters.

cdef struct Item:
    const int* codes
    idx copy, levels
    idx column  # of its values in the panel
    idx raw     # its first raw column

cdef struct Crosstab:
    const Item* a
    const Item* b  # or none, for the numbers of a copy
    idx copy
    idx at, a_stride, b_stride  # where its table starts among the sums, and the steps for a level of each side
    bint diagonal
    bint filled    # whether it makes its own table; else an earlier tab has the same one

cdef struct Stripe:  # the state of one thread's pass (`panels.pxi`)
    idx first       # the current panel: its first unit,
    idx n           # and how many it has
    double* z       # [column][t][unit]
    double* eta     # [function][unit]
    double* score   # [function][unit]
    double* weight  # [packed pair of functions][unit]
    double* across  # the numbers again, as [t][unit][column]
    double* wz      # z, weighted
    double* work    # for the subclass
    double* sums    # the value, the gradient and the information of the numbers, and the sums of the codes
    bint summed     # whether there is more than the value
    double peak[2]  # maxima, for the subclass
    idx failed      # the first unit that could not be handled, or -1,
    idx culprit     # and its function, or -1 if a function is undefined
    char apart[64]  # so that two threads do not write to one cache line


cdef inline idx fours(idx n) noexcept nogil:
    return (n + 3) // 4 * 4


cdef class Codes(Owner):
    cdef idx m, c, k, d, v, raws, room, n_items, n_crosstabs
    cdef const idx* low
    cdef const idx* high
    cdef const idx* at
    cdef Item* items
    cdef Crosstab* crosstabs
    cdef const idx* starts  # the map, by rows
    cdef const idx* targets
    cdef const double* factors
    cdef list steady   # for each strand, whether all rows of a unit have one code
    cdef double* beta  # of the raw columns

    cdef int lay_out(self, strands, copies, idx rows, idx columns) except -1:
        """The caller has set m, c, k, d, low, high and at. The panel has this many columns."""
        cdef const int[::1] codes
        cdef idx i, j, levels, group
        cdef Item* item
        cdef const int** pointers = <const int**> self.structs(len(strands), sizeof(void*))
        self.steady = []
        for group in range(len(strands)):
            codes, levels, _ = strands[group]
            require(codes.shape[0] == rows, "the codes have the wrong size")
            require(np.asarray(codes).view(np.uint32).max() < levels, "a code is out of range")
            pointers[group] = <const int*> self.hold(np.asarray(codes))
            self.steady.append(self.m == 1 or not np.diff(np.reshape(codes, (-1, self.m))).any())
        self.n_items, self.raws = len(copies.items), self.d
        self.items = <Item*> self.structs(self.n_items, sizeof(Item))
        for i in range(self.n_items):
            item = self.items + i
            item.copy, group, item.column = copies.items[i]
            require(0 <= item.copy < self.c and 0 <= item.column < columns, "an item is out of range")
            require(0 <= group < len(strands), "an item has no codes")
            item.codes, item.levels, item.raw = pointers[group], strands[group].levels, self.raws
            self.raws += item.levels
        self.v, entries = copies.onto.shape[1], len(copies.onto.data)
        self.starts = self.offsets(copies.onto.indptr, self.raws, entries)
        self.targets = self.indices(copies.onto.indices, entries, self.v)
        self.factors, self.beta = self.reals(copies.onto.data, entries), self.doubles(self.raws)

        self.crosstabs = <Crosstab*> self.structs(self.n_items * (self.c + self.n_items), sizeof(Crosstab))
        self.room, tables = self.raws - self.d, {}  # the gradient comes first
        for i in range(self.n_items):
            item, (_, group, column) = self.items + i, copies.items[i]
            for j in range(self.c):
                if self.high[j] > self.low[j]:
                    self.add_table(item, NULL, j, False, tables, (group, column, -1, self.low[j], self.high[j]))
            for j in range(self.n_items):
                _, other, values = copies.items[j]
                if (group, column, i) <= (other, values, j):
                    diagonal, key = group == other and self.steady[group], (group, column, other, values)
                    self.add_table(item, self.items + j, self.items[j].copy, diagonal, tables, key)
        return 0

    cdef int add_table(self, const Item* a, const Item* b, idx copy, bint diagonal, dict tables, tuple key) except -1:
        """With one row for each unit, the weights between two copies are the same either way round."""
        cdef Crosstab* tab = self.crosstabs + self.n_crosstabs
        key += (packed(a.copy, copy) if self.m == 1 else self.n_crosstabs,)
        tab.a, tab.b, tab.copy, tab.diagonal, tab.filled = a, b, copy, diagonal, key not in tables
        tab.a_stride = 1 if diagonal else b.levels if b else fours(self.high[copy] - self.low[copy])
        tab.b_stride, tab.at = not diagonal, tables.setdefault(key, self.room)
        self.room += tab.filled * a.levels * tab.a_stride
        self.n_crosstabs += 1
        return 0

    cdef void take(self, const double* theta) noexcept nogil:
        cdef idx r, e
        for r in range(self.raws):
            self.beta[r] = 0
            for e in range(self.starts[r], self.starts[r + 1]):
                self.beta[r] += self.factors[e] * theta[self.targets[e]]

    cdef void place(self, double* information, idx r, idx s, double value, bint both) noexcept nogil:
        """Add an entry between two raw columns, and perhaps its mirror image."""
        cdef idx e, f
        for e in range(self.starts[r], self.starts[r + 1] if value != 0 else 0):
            for f in range(self.starts[s], self.starts[s + 1]):
                information[self.targets[e] * self.v + self.targets[f]] += self.factors[e] * self.factors[f] * value
                if both:
                    information[self.targets[f] * self.v + self.targets[e]] += self.factors[e] * self.factors[f] * value

    cdef void assemble(self, double* gradient, const double* numbers, const double* sums, bint light) noexcept nogil:
        """Add to the gradient and the information after it: the same two for the numbers, and the sums of the items."""
        cdef double* information = gradient + self.v
        cdef const Crosstab* tab
        cdef const double* row
        cdef idx r, s, e, j, d = self.d
        for r in range(self.raws):
            for e in range(self.starts[r], self.starts[r + 1]):
                gradient[self.targets[e]] += self.factors[e] * (numbers[r] if r < d else sums[r - d])
        for r in range(0 if light else d):
            for s in range(d):
                self.place(information, r, s, numbers[d + r * d + s], False)
        for j in range(0 if light else self.n_crosstabs):
            tab = self.crosstabs + j
            for r in range(tab.a.levels):
                row = sums + tab.at + r * tab.a_stride
                if tab.diagonal:
                    self.place(information, tab.a.raw + r, tab.b.raw + r, row[0], tab.a != tab.b)
                elif tab.b:
                    for s in range(tab.b.levels):
                        self.place(information, tab.a.raw + r, tab.b.raw + s, row[s], tab.a != tab.b)
                else:
                    for s in range(self.high[tab.copy] - self.low[tab.copy]):
                        self.place(information, tab.a.raw + r, self.at[tab.copy] + s, row[s], True)


cdef void predict_items(Codes x, const Stripe* p) noexcept nogil:
    cdef const Item* item
    cdef const int* codes
    cdef const double* values
    cdef const double* beta
    cdef double* eta
    cdef idx i, j, t, n = p.n, m = x.m
    for j in range(x.n_items):
        item = x.items + j
        for t in range(m):
            codes, values = item.codes + p.first * m + t, p.z + (item.column * m + t) * n
            eta, beta = p.eta + (t * x.c + item.copy) * n, x.beta + item.raw
            for i in range(n):
                eta[i] += beta[codes[i * m]] * values[i]


cdef cloned_void accumulate_items(Codes x, const Stripe* p, double* sums, bint light) noexcept nogil:
    cdef const Item* item
    cdef const Crosstab* tab
    cdef const int* codes
    cdef const int* others
    cdef const double* values
    cdef const double* z
    cdef const double* w
    cdef double* table
    cdef idx i, j, t, u, a_stride, b_stride, n = p.n, m = x.m, k = x.k
    for j in range(x.n_items):
        item = x.items + j
        for t in range(m):
            codes, values = item.codes + p.first * m + t, p.z + (item.column * m + t) * n
            w, table = p.score + (t * x.c + item.copy) * n, sums + item.raw - x.d
            for i in range(n):
                table[codes[i * m]] += w[i] * values[i]
    if light or not x.n_items:
        return
    for j in range(k):
        for i in range(m * n):
            p.across[i * k + j] = p.z[j * m * n + i]
    for j in range(x.n_crosstabs):
        tab = x.crosstabs + j
        table, a_stride, b_stride = sums + tab.at, tab.a_stride, tab.b_stride
        for t in range(m * tab.filled):
            codes, values = tab.a.codes + p.first * m + t, p.z + (tab.a.column * m + t) * n
            for u in range(m):
                w = p.weight + packed(t * x.c + tab.a.copy, u * x.c + tab.copy) * n
                if tab.b:
                    others, z = tab.b.codes + p.first * m + u, p.z + (tab.b.column * m + u) * n
                    for i in range(n):
                        table[codes[i * m] * a_stride + others[i * m] * b_stride] += w[i] * values[i] * z[i]
                else:  # what is read beyond the copy's numbers goes to entries that nobody reads
                    z = p.across + u * n * k + x.low[tab.copy]
                    for i in range(n):
                        catfit_add_fours(table + codes[i * m] * a_stride, w[i] * values[i], z + i * k, a_stride)


cdef void spread_items(Codes x, const Stripe* p, const double* cov) noexcept nogil:
    """Add the items' part of the covariances of the predictors to the weights. `cov` is that of the raw columns."""
    cdef const Crosstab* tab
    cdef const double* row
    cdef double* out
    cdef double total, times
    cdef idx i, j, s, n = p.n
    for j in range(x.n_crosstabs):
        tab = x.crosstabs + j
        out = p.weight + packed(tab.a.copy, tab.copy) * n
        times = 2 if tab.a.copy == tab.copy and tab.a != tab.b else 1
        for i in range(n):
            row, total = cov + (tab.a.raw + tab.a.codes[p.first + i]) * x.raws, 0
            if tab.b:
                total = row[tab.b.raw + tab.b.codes[p.first + i]] * p.z[tab.b.column * n + i]
            else:
                for s in range(x.high[tab.copy] - x.low[tab.copy]):
                    total += row[x.at[tab.copy] + s] * p.z[(x.low[tab.copy] + s) * n + i]
            out[i] += times * total * p.z[tab.a.column * n + i]
