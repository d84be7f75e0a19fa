# The exact test of an r × c table, by Mehta and Patel's (1983) network from both ends. Fast twin of
# reference.independence.exact.
#
# The statistic is a sum over cells. Given the row sums of the left columns, the two halves are independent, so
# each needs only the law of its own sum. A node is the first few columns of a half, with their row sums. Its law is
# that of their sum's excess over a lower bound, and it is needed only up to a cut, past which a table is extreme
# whatever its other cells. A pass down the network finds the nodes and their cuts, and a pass up builds the laws.

cdef extern from * nogil:
    const double EXCHANGEABLE "1e5"  # up to this total, sums keep enough digits without being centred row by row
    const double COARSE "65536.0"  # added to a sum, it rounds that to 1e-11

cdef enum:
    PENDING = 256  # values that wait to go into the tally together

cdef struct NetNode:
    SumLaw law
    idx stage  # its last column
    double cut
    double beyond  # the probability of the last columns that pass the cut whatever the others are
    idx first_edge
    idx end_edge
    idx latest  # the last edge that leads here
    idx uses  # by edges that have not been followed yet

# A last column, and the node of the columns before it; or, at the top, the nodes of the two halves.
cdef struct Edge:
    double excess
    double p
    idx node
    idx other  # below the top, the previous edge to the same node

# One row of a split, in which x of its subjects go to one side and the rest to the other. The arrays are indexed
# by x, or by the total m that this row and those after it give.
cdef struct Share:
    idx size, x, low, high, m_low, m_high
    bint twin  # it can change places with the row before it, which is no twin itself
    double* weight
    double* cost
    double* m_weight
    double* m_cost  # the least possible

cdef enum Purpose:
    FOR_HALVES, FOR_EDGES, FOR_LAW


@cython.final
cdef class Network(Tally):
    """The rows must come by rising total. The first `left` columns are one half, and the others the second."""

    cdef idx left, widest, n_nodes, n_edges, n_places, n_pending, parent
    cdef Block nodes, sums, edges, places
    cdef double** terms  # by column and row, a cell's term for each count
    cdef double** bounds  # and the row's part of the bound on the half up to that column, for each row sum
    cdef double* scratch
    cdef double* row_weights
    cdef idx* alike  # the first of the rows that a row may change places with
    cdef idx* state
    cdef Share* shares
    cdef Atom* pending
    cdef Purpose purpose
    cdef double least, cut, beyond

    def __dealloc__(self):
        cdef idx k
        for k in range(self.n_nodes):
            PyMem_RawFree(self.node(k).law.block.data)
        PyMem_RawFree(self.nodes.data)
        PyMem_RawFree(self.sums.data)
        PyMem_RawFree(self.edges.data)
        PyMem_RawFree(self.places.data)

    cdef inline NetNode* node(self, idx k) noexcept nogil:
        return <NetNode*> self.nodes.data + k

    cdef inline Edge* edge(self, idx k) noexcept nogil:
        return <Edge*> self.edges.data + k

    cdef inline idx start(self, idx stage) noexcept nogil:
        return 0 if stage < self.left else self.left

    def pvalue(self, idx left):
        require(0 < left < self.c and self.left == 0, "the halves")
        cdef idx i, j
        cdef double p, threshold = -self.tolerance, largest = 0
        for i in range(self.r + self.c):
            largest = max(largest, self.rows[i])
        self.left, self.widest = left, <idx> (self.total - largest) + 1
        self.least = max(NEGLIGIBLE * self.probability(), LEAST_WEIGHT)
        self.coarse = COARSE * self.tolerance / TIED
        self.spend(100.0 * self.r * self.widest)  # for the memory
        self.scratch, self.row_weights = self.doubles(4 * self.r * self.widest), self.doubles(self.r)
        self.shares = <Share*> self.structs(self.r, sizeof(Share))
        self.pending = <Atom*> self.structs(PENDING + self.widest, sizeof(Atom))
        self.alike = <idx*> self.structs(2 * self.r, sizeof(idx))
        self.state = self.alike + self.r
        # Counts are measured from a row's weight times the column's total. For G² and P any weights order the
        # tables alike, and equal ones let nodes with permuted row sums be one.
        for i in range(self.r):
            require(i == 0 or self.rows[i - 1] <= self.rows[i], "the rows must rise")
            if self.ordering == BY_PEARSON or self.total > EXCHANGEABLE:
                self.row_weights[i] = self.rows[i] / self.total
            else:
                self.row_weights[i] = 1.0 / self.r
            self.alike[i] = self.alike[i - 1] if i and self.row_weights[i] == self.row_weights[i - 1] else i
            for j in range(self.c):
                threshold += cell_term(self.ordering, self.n[i, j], self.row_weights[i] * self.columns[j])
        self.tabulate()
        with nogil:
            p = self.run(threshold)
        return min(p, 1.0)

    cdef int tabulate(self) except -1:
        cdef idx i, j, first, last, s, low, high
        cdef double size, total = 0, entries = 0
        cdef double* table = NULL
        cdef double** pointer
        self.terms = <double**> self.structs(2 * self.r * self.c, sizeof(double*))
        self.bounds = self.terms + self.r * self.c
        for _ in range(2):  # to measure, then to fill
            for last in range(self.c):
                total = self.columns[last] + (total if last > self.start(last) else 0)
                for j in range(2):
                    first = self.start(last) if j else last
                    size, pointer = (total if j else self.columns[last]), (self.bounds if j else self.terms)
                    for i in range(self.r):
                        low, high = <idx> max(0, self.rows[i] + size - self.total), <idx> min(self.rows[i], size)
                        if table == NULL:
                            entries += high - low + 1
                            self.spend((high - low + 1.0) * (20 + 15 * (last - first) * (self.ordering == BY_FISHER)))
                            continue
                        pointer[last * self.r + i] = table - low
                        for s in range(low, high + 1):
                            table[s - low] = self.bound(i, s, first, last, size)
                            self.poll(20 * (last - first + 1))
                        table += high - low + 1
            if table == NULL:
                table = self.doubles(<idx> entries)
        return 0

    cdef double bound(self, idx i, double s, idx first, idx last, double size) noexcept nogil:
        """A row's part of a lower bound on some columns' sum. It is exact for one column.

        No cell's term lies below its tangent at the count that the row sum s leads one to expect, and with fixed
        margins the slopes add nothing.
        """
        cdef double e, whole, total = 0
        cdef idx j
        if self.ordering != BY_FISHER or first == last:
            return cell_term(self.ordering, s, self.row_weights[i] * size)
        cdef double slope = log(s / (self.row_weights[i] * size)) if s else 0
        for j in range(first, last + 1):
            e = s * self.columns[j] / size
            whole = floor(e)
            total += cell_term(BY_FISHER, whole, self.row_weights[i] * self.columns[j]) + (e - whole) * slope
        return total

    cdef double run(self, double threshold) except -1 nogil:
        cdef idx i, k, work, pairs, tops
        cdef double p, taken = 0
        cdef Edge* edge
        self.find(-1)  # node 0 stands for any single column, whose excess is 0
        self.make_room(1)
        self.add(0, 1)
        self.finish(&self.node(0).law, 0)
        self.node(0).uses = 1
        for i in range(self.r):
            self.shares[i].size = <idx> self.rows[i]
        for k in range(self.left):
            taken += self.columns[k]
        self.purpose, self.cut = FOR_HALVES, 0
        self.split(<idx> taken, self.bounds + (self.left - 1) * self.r, self.bounds + (self.c - 1) * self.r, -threshold)
        p, pairs, tops = self.beyond, self.n_edges, self.n_nodes
        k = 1
        while k < self.n_nodes:  # a node comes after all that lead to it
            if self.node(k).stage > self.start(self.node(k).stage) + 1:
                self.node(k).first_edge = self.n_edges
                self.split_node(k, FOR_EDGES)
                self.node(k).end_edge, self.node(k).beyond = self.n_edges, self.beyond
            k += 1
        for k in range(self.n_nodes - 1, tops - 1, -1):
            self.build(k)
        for k in range(pairs):
            edge = self.edge(k)
            self.build(edge.node)
            self.build(edge.other)
            p += edge.p * sum_reaches(&self.node(edge.node).law, &self.node(edge.other).law, -edge.excess, &work)
            self.spend(30 + 2 * work)
            self.release(edge.node)
            self.release(edge.other)
        return p

    cdef inline int release(self, idx k) except -1 nogil:
        self.node(k).uses -= 1
        return 0 if self.node(k).uses else self.resize(&self.node(k).law.block, 0)

    cdef int build(self, idx k) except -1 nogil:
        """A node's law, unless it is there already."""
        cdef NetNode* node = self.node(k)
        cdef const Entry* entry
        cdef const SumLaw* law
        cdef double cut, excess, p, beyond = node.beyond
        cdef idx e
        if node.law.block.size:
            return 0
        if node.stage == self.start(node.stage) + 1:
            self.split_node(k, FOR_LAW)
            self.flush()
            return self.finish(&node.law, self.beyond)
        for e in range(node.first_edge, node.end_edge):
            law, excess, p = &self.node(self.edge(e).node).law, self.edge(e).excess, self.edge(e).p
            entry, cut = law.entries, node.cut - excess
            self.make_room(law.n)
            while entry.x < cut:
                self.add(excess + entry.x, p * entry.p)
                entry += 1
            beyond += p * entry.tail
            self.spend(10 + (entry - law.entries) * self.price())
            self.release(self.edge(e).node)
        return self.finish(&node.law, beyond)

    cdef int split_node(self, idx k, Purpose purpose) except -1 nogil:
        """Go through the last columns that a node can have."""
        cdef idx i, at = self.node(k).stage * self.r
        cdef double bound = 0
        for i in range(self.r):
            self.shares[i].size = (<idx*> self.sums.data)[k * self.r + i]
            bound += self.bounds[at + i][self.shares[i].size]
        self.purpose, self.parent, self.cut = purpose, k, self.node(k).cut
        return self.split(<idx> self.columns[self.node(k).stage], self.terms + at, self.bounds + at - self.r, -bound)

    cdef int split(self, idx taken, double** one, double** other, double cost) except -1 nogil:
        """Visit the ways to take so many subjects from the rows that stay below the cut, and sum up the others.

        Their law is that of independent binomial counts given the total. Sums over the later rows, and their least
        cost, settle all ways that share their first rows at once.
        """
        cdef idx i, x, m, mode, total = 0, lows = 0, highs = 0
        cdef double weight, least
        cdef Share* row = self.shares
        cdef Share* after
        for i in range(self.r):
            total += self.shares[i].size
        cdef double odds = <double> taken / (total - taken)
        for i in range(self.r):
            row = self.shares + i
            row.twin = self.alike[i] < i and row.size == self.shares[i - 1].size and not self.shares[i - 1].twin
            row.low, row.high = max(0, row.size + taken - total), min(row.size, taken)
            row.weight = self.scratch + 4 * i * self.widest - row.low
            row.cost = row.weight + self.widest
            mode = min(max(<idx> ((row.size + 1.0) * taken / total), row.low), row.high)
            x, row.weight[mode] = mode, 1
            while x < row.high and row.weight[x] > self.least:
                row.weight[x + 1] = row.weight[x] * (odds * (row.size - x) / (x + 1))
                x += 1
            row.high, x = x, mode
            while x > row.low and row.weight[x] > self.least:
                row.weight[x - 1] = row.weight[x] * (x / (odds * (row.size - x + 1)))
                x -= 1
            row.low = x
            for x in range(row.low, row.high + 1):
                row.cost[x] = one[i][x] + other[i][row.size - x]
            lows, highs = lows + row.low, highs + row.high
            self.spend(20 + 2 * (row.high - row.low))
        row.m_low, row.m_high, row.m_weight, row.m_cost = row.low, row.high, row.weight, row.cost
        lows, highs = lows - row.low, highs - row.high
        for i in range(self.r - 2, -1, -1):
            row, after = self.shares + i, self.shares + i + 1
            lows, highs = lows - row.low, highs - row.high
            row.m_low = max(row.low + after.m_low, taken - highs)
            row.m_high = min(row.high + after.m_high, taken - lows)
            row.m_weight = self.scratch + (4 * i + 2) * self.widest - row.m_low
            row.m_cost = row.m_weight + self.widest
            for m in range(row.m_low, row.m_high + 1):
                weight, least = 0, INFINITY
                for x in range(max(row.low, m - after.m_high), min(row.high, m - after.m_low) + 1):
                    weight += row.weight[x] * after.m_weight[m - x]
                    least = min(least, row.cost[x] + after.m_cost[m - x])
                row.m_weight[m], row.m_cost[m] = weight, least
                self.spend(4 + (row.high - row.low) // 2)
        self.beyond = 0
        return self.visit(0, taken, cost, 1 / self.shares[0].m_weight[taken])

    cdef int visit(self, idx i, idx m, double cost, double p) except -1 nogil:
        """Go on from row i, with m subjects to take. A twin takes no more than the row before, and counts twice."""
        cdef Share* row = self.shares + i
        cdef Share* after = row + 1
        cdef idx x, single = -1, low = max(row.low, m - after.m_high), high = min(row.high, m - after.m_low)
        cdef bint last = i == self.r - 2
        cdef Atom* atom
        cdef double least, weight, beyond = 0, cut = INFINITY if after.twin and not last else self.cut
        if row.twin:
            single, high, p = self.shares[i - 1].x, min(high, self.shares[i - 1].x), 2 * p
        elif after.twin and last:
            single, low, p = (-1 if m % 2 else m // 2), max(low, (m + 1) // 2), 2 * p
        if high < low:
            return 0
        self.spend(8 + high - low)
        if last and self.purpose == FOR_LAW:  # the innermost loop, which has no branch
            atom = self.pending + self.n_pending
            for x in range(low, high + 1):
                least = cost + row.cost[x] + after.m_cost[m - x]
                weight = row.weight[x] * after.m_weight[m - x] * (1 - 0.5 * (x == single))
                atom.x, atom.p = least, p * weight
                atom += least < cut
                beyond += weight * is_positive(least - cut)
            self.n_pending = atom - self.pending
            self.beyond += p * beyond
            return self.flush() if self.n_pending > PENDING else 0
        for x in range(low, high + 1):
            least, weight = cost + row.cost[x] + after.m_cost[m - x], row.weight[x] * (1 - 0.5 * (x == single))
            if least >= cut:
                beyond += weight * after.m_weight[m - x]
            elif last:
                row.x, after.x = x, m - x
                self.connect(least, p * weight * after.m_weight[m - x])
            else:
                row.x = x
                self.visit(i + 1, m - x, cost + row.cost[x], p * weight)
        self.beyond += p * beyond
        return 0

    cdef int flush(self) except -1 nogil:
        cdef idx k
        self.make_room(self.n_pending)
        for k in range(self.n_pending):
            self.add(self.pending[k].x, self.pending[k].p)
        k, self.n_pending = self.n_pending, 0
        return self.spend(k * self.price())

    cdef int connect(self, double excess, double p) except -1 nogil:
        """Record the current split as an edge, or add it to an equal one."""
        cdef idx k, other
        if self.purpose == FOR_HALVES:
            k, other = self.reached(self.left - 1, False, -excess), self.reached(self.c - 1, True, -excess)
            self.node(other).uses += 1
        else:
            k = self.reached(self.node(self.parent).stage - 1, True, self.cut - excess)
            other = self.node(k).latest
            while other >= self.node(self.parent).first_edge:
                if self.edge(other).excess + self.coarse == excess + self.coarse:
                    self.edge(other).p += p
                    return 0
                other = self.edge(other).other
            other, self.node(k).latest = self.node(k).latest, self.n_edges
        self.node(k).uses += 1
        self.spend(15)
        self.reserve(&self.edges, (self.n_edges + 1) * sizeof(Edge))
        self.edge(self.n_edges)[0] = Edge(excess, p, k, other)
        self.n_edges += 1
        return 0

    cdef idx reached(self, idx stage, bint remainder, double cut) except -1 nogil:
        """The node whose row sums are what the current split takes, or leaves. Its law must reach the cut."""
        cdef idx i, k, value, moving
        if stage == self.start(stage):
            return 0
        for i in range(self.r):
            moving = self.shares[i].size - self.shares[i].x if remainder else self.shares[i].x
            for k in range(self.alike[i], i):  # insertion without a branch
                value = self.state[k]
                self.state[k], moving = min(value, moving), max(value, moving)
            self.state[i] = moving
        self.spend(self.r * (3 + self.r // 4) + (0 if self.n_nodes < CACHED_SLOTS else 60))
        k = self.find(stage)
        self.node(k).cut = max(self.node(k).cut, cut)
        return k

    cdef inline idx* place(self, idx stage, const idx* state) noexcept nogil:
        """The node's place in the hash table, which holds 0 if there is no such node."""
        cdef idx* places = <idx*> self.places.data
        cdef const idx* sums
        cdef uint64_t k = stage
        cdef idx i, differs
        for i in range(self.r):
            k = (k + state[i]) * GOLDEN
        k = (k >> 32) & (self.n_places - 1)
        while places[k]:
            sums, differs = <idx*> self.sums.data + places[k] * self.r, self.node(places[k]).stage ^ stage
            for i in range(self.r):
                differs |= sums[i] ^ state[i]
            if not differs:
                break
            k = (k + 1) & (self.n_places - 1)
        return places + k

    cdef idx find(self, idx stage) except -1 nogil:
        """The node of the current row sums, which is made if it is new."""
        cdef idx k
        if 2 * self.n_nodes >= self.n_places:
            self.n_places = max(64, 4 * self.n_places)
            self.resize(&self.places, self.n_places * sizeof(idx))
            memset(self.places.data, 0, self.places.size)
            for k in range(1, self.n_nodes):
                self.place(self.node(k).stage, <idx*> self.sums.data + k * self.r)[0] = k
        cdef idx* place = self.place(stage, self.state)
        if not place[0]:
            k = self.n_nodes
            self.spend(100)
            self.reserve(&self.nodes, (k + 1) * sizeof(NetNode))
            self.reserve(&self.sums, (k + 1) * self.r * sizeof(idx))
            memcpy(<idx*> self.sums.data + k * self.r, self.state, self.r * sizeof(idx))
            memset(self.node(k), 0, sizeof(NetNode))
            self.node(k).stage, self.node(k).latest = stage, -1
            place[0], self.n_nodes = k, k + 1
        return place[0]
