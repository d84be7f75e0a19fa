# The laws of sums that the exact test's network passes on: how they are collected, sorted and combined.

from cpython.mem cimport PyMem_RawFree, PyMem_RawRealloc
from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

cdef enum:
    CACHED_SLOTS = 32768  # a larger hash table misses the cache, and its steps count for more
    CROWDED = 24  # a bucket with more entries is not left to insertion sort

cdef extern from * nogil:
    const double BYTES_A_STEP "0.7"  # the memory that may be in use, for each step of the limit
    const uint64_t GOLDEN "0x9E3779B97F4A7C15ULL"  # 2⁶⁴ over the golden ratio, which scatters what it multiplies

cdef struct Block:
    void* data
    idx size

cdef struct Atom:
    double x
    double p

cdef struct Entry:
    double x
    double p
    double tail  # the probability of x or more

# The n values below some cut, rising, then an entry at infinity with the probability beyond the cut. The
# entries of bucket b, which is x times `scale` rounded down, start at starts[b].
cdef struct SumLaw:
    Block block
    Entry* entries
    uint32_t* starts
    idx n
    double scale


cdef int compare_entries(const void* a, const void* b) noexcept nogil:
    return ((<const Entry*> a).x > (<const Entry*> b).x) - ((<const Entry*> a).x < (<const Entry*> b).x)


cdef inline idx bucket_of(const SumLaw* law, double x) noexcept nogil:
    return <idx> min(x * law.scale, <double> (2 * law.n))


cdef double sum_reaches(const SumLaw* one, const SumLaw* other, double slack, idx* work) noexcept nogil:
    """P(X + Y ≥ slack) for independent X and Y, whose laws are known that far. Only positive terms are added."""
    if one.n > other.n:
        one, other = other, one
    cdef const Entry* entries = other.entries
    cdef idx a, k, passed = 0, n = one.starts[bucket_of(one, slack)]
    while one.entries[n].x < slack:
        n += 1
    cdef double y, total = one.entries[n].tail
    for a in range(n - 1, -1, -1):
        y = slack - one.entries[a].x
        k = other.starts[bucket_of(other, y)]
        k += entries[k].x < y  # two steps without a branch end most searches
        k += entries[k].x < y
        if entries[k].x < y:
            k = max(k, passed)
            while entries[k].x < y:
                k += 1
            passed = k
        total += one.entries[a].p * entries[k].tail
    work[0] = n
    return total


cdef class Tally(FixedMargins):
    """Collects values that are not negative with their probabilities, and merges those that are all but equal."""

    cdef Block slots, filled
    cdef idx n_slots, n_filled, shift
    cdef double in_use
    cdef double coarse  # adding it rounds a value to the step within which values merge

    def __dealloc__(self):
        PyMem_RawFree(self.slots.data)
        PyMem_RawFree(self.filled.data)

    @cython.final
    cdef int resize(self, Block* block, idx size) except -1 nogil:
        cdef void* data = NULL
        self.in_use += size - block.size
        if self.in_use > BYTES_A_STEP * self.limit:
            self.spend(INFINITY)
        if size:
            data = PyMem_RawRealloc(block.data, size)
            if data == NULL:
                with gil:
                    raise MemoryError
        else:
            PyMem_RawFree(block.data)
        block.data, block.size = data, size
        return 0

    @cython.final
    cdef inline int reserve(self, Block* block, idx size) except -1 nogil:
        return self.resize(block, size + size // 2) if size > block.size else 0

    @cython.final
    cdef int make_room(self, idx more) except -1 nogil:
        """Keep the hash table at most half full, after so many more values."""
        cdef idx k, n = self.n_filled
        if 2 * (n + more) <= self.n_slots:
            return 0
        if n + more >= 1 << 30:
            self.spend(INFINITY)
        self.n_slots, self.shift = 256, 56
        while self.n_slots < 2 * (n + more):
            self.n_slots, self.shift = 2 * self.n_slots, self.shift - 1
        self.spend(8.0 * self.n_slots)
        self.resize(&self.filled, self.n_slots // 2 * sizeof(uint32_t))
        self.resize(&self.slots, (self.n_slots + n) * sizeof(Atom))
        cdef Atom* slots = <Atom*> self.slots.data
        cdef Atom* saved = slots + self.n_slots
        for k in range(n):
            saved[k] = slots[(<uint32_t*> self.filled.data)[k]]
        for k in range(self.n_slots):
            slots[k].x = -1
        self.n_filled = 0
        for k in range(n):
            self.add(saved[k].x, saved[k].p)
        return 0

    @cython.final
    cdef inline void add(self, double x, double p) noexcept nogil:
        cdef Atom* slots = <Atom*> self.slots.data
        cdef uint64_t k
        x = max(x, 0)
        cdef double key = x + self.coarse
        memcpy(&k, &key, 8)
        k = k * GOLDEN >> self.shift
        while slots[k].x >= 0:
            if slots[k].x + self.coarse == key:
                slots[k].p += p
                return
            k = (k + 1) & (self.n_slots - 1)
        slots[k].x, slots[k].p = x, p
        (<uint32_t*> self.filled.data)[self.n_filled] = k
        self.n_filled += 1

    @cython.final
    cdef inline double price(self) noexcept nogil:
        """The steps that one `add` counts for."""
        return 2 if self.n_filled < CACHED_SLOTS else 8

    @cython.final
    cdef int finish(self, SumLaw* law, double beyond) except -1 nogil:
        """Sort what was collected into a law, and start afresh."""
        cdef idx b, k, place, n = self.n_filled
        cdef Atom* slots = <Atom*> self.slots.data
        cdef const uint32_t* filled = <uint32_t*> self.filled.data
        cdef double top = self.tolerance
        cdef Entry entry
        self.spend(50 + 5 * n * self.price())
        self.resize(&law.block, (n + 1) * sizeof(Entry) + (2 * n + 3) * sizeof(uint32_t))
        cdef Entry* entries = <Entry*> law.block.data
        cdef uint32_t* starts = <uint32_t*> (entries + n + 1)
        for k in range(n):
            top = max(top, slots[filled[k]].x)
        law.entries, law.starts, law.n, law.scale = entries, starts, n, 2 * n / top
        memset(starts, 0, (2 * n + 3) * sizeof(uint32_t))
        for k in range(n):
            starts[bucket_of(law, slots[filled[k]].x) + 2] += 1
        for b in range(2, 2 * n + 3):
            starts[b] += starts[b - 1]
        for k in range(n):
            b = bucket_of(law, slots[filled[k]].x) + 1
            entries[starts[b]].x, entries[starts[b]].p = slots[filled[k]].x, slots[filled[k]].p
            starts[b] += 1
            slots[filled[k]].x = -1
        for b in range(2 * n + 1):
            if starts[b + 1] - starts[b] > CROWDED:
                self.spend(60.0 * (starts[b + 1] - starts[b]))
                qsort(entries + starts[b], starts[b + 1] - starts[b], sizeof(Entry), compare_entries)
        for k in range(1, n):
            if entries[k - 1].x > entries[k].x:
                entry, place = entries[k], k
                while place and entries[place - 1].x > entry.x:
                    entries[place] = entries[place - 1]
                    place -= 1
                entries[place] = entry
        entries[n].x, entries[n].p, entries[n].tail = INFINITY, 0, beyond
        for k in range(n - 1, -1, -1):
            beyond += entries[k].p
            entries[k].tail = beyond
        self.n_filled = 0
        return 0
