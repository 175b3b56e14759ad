// Converts positions to fixed point, and sorts them into cells and along a Hilbert curve. The sort
// is a counting sort, as in cpu/cells.py, with a thread for each particle.
//
// Variants: FIXED, SIGNED, and SOURCE (the type of the offsets).

const int CURVE_LEVELS = 9;  // LEVELS of curve.py, whose table takes three of them at once

__device__ inline FIXED to_fixed(double turns) {
    const Bits whole = (Bits)((turns - floor(turns)) * 4611686018427387904.0);  // 2^62
    return (FIXED)(whole << 2 >> (64 - 8 * sizeof(FIXED)));
}

// Converts one axis, with lengths in boxes. Particle n belongs to lattice site n. If a `tick` is
// given, in the offsets' units, the offsets are instead moved to the positions.
extern "C" __global__ void fixed_point(Index count, SOURCE* offsets, Index axis, Index side,
                                       Index first, double spacing, double scale, double origin,
                                       double tick, FIXED* positions) {
    FIND_ITEM;
    const Index row = quotient(n, side), plane = quotient(row, side);
    const Index site = axis == 0 ? first + plane : axis == 1 ? row - plane * side : n - row * side;
    const FIXED position = to_fixed(origin + spacing * site + scale * offsets[n]);
    if (tick)
        offsets[n] += tick * (SIGNED)(positions[n] - position);
    else
        positions[n] = position;
}

// Finds each particle's cell, which is negative in a layer without a slot.
extern "C" __global__ void find_cells(Index count, const FIXED* __restrict__ x,
                                      const FIXED* __restrict__ y, const FIXED* __restrict__ z,
                                      const int* __restrict__ slots, Index layers, Index rows,
                                      Index depth, int* cells) {
    FIND_ITEM;
    const Index slot = slots[cell_of(x[n], layers)];
    cells[n] = slot < 0 ? -1 : (slot * rows + cell_of(y[n], rows)) * depth + cell_of(z[n], depth);
}

// Advances the cursor of each particle's cell, and notes the particle's index if `place` is set.
extern "C" __global__ void counting_sort(Index count, const int* __restrict__ cells, int* cursors,
                                         Index place, int* order) {
    const Index n = thread_index();
    const int cell = n < count ? cells[n] : -1;
    const int at = take_place(cursors, cell);
    if (place && cell >= 0) order[at] = (int)n;
}

// Finds each particle's place on its cube's curve. `cells` holds the cubes at first, and gets the
// stretches of curve, of which each cube has 2^bits.
extern "C" __global__ void find_places(Index count, const FIXED* __restrict__ x,
                                       const FIXED* __restrict__ y, const FIXED* __restrict__ z,
                                       Index cubes, const unsigned short* __restrict__ table,
                                       Index bits, int* cells, int* places) {
    FIND_ITEM;
    const Index side = cubes << CURVE_LEVELS;
    const int i = cell_of(x[n], side), j = cell_of(y[n], side), k = cell_of(z[n], side);
    int place = 0, orientation = 0;
    for (int shift = CURVE_LEVELS - 3; shift >= 0; shift -= 3) {
        const int cell = (i >> shift & 7) << 6 | (j >> shift & 7) << 3 | (k >> shift & 7);
        const int entry = table[orientation + cell];
        place = 512 * place + entry % 512;
        orientation = entry - entry % 512;
    }
    places[n] = place;
    if (cells[n] >= 0) cells[n] = cells[n] << bits | place >> (3 * CURVE_LEVELS - bits);
}

// Finishes the sort: a slot follows those of its stretch that lie before it on the curve.
// That takes no more work than their pairs will.
extern "C" __global__ void number_slots(Index count, const int* __restrict__ order,
                                        const int* __restrict__ starts,
                                        const int* __restrict__ cells,
                                        const int* __restrict__ places, int* slots) {
    FIND_ITEM;
    const int particle = order[n], place = places[particle], cell = cells[particle];
    int slot = starts[cell];
    for (int m = starts[cell], end = starts[cell + 1]; m < end; ++m) {
        const int other = order[m];
        slot += places[other] < place || (places[other] == place && other < particle);
    }
    slots[particle] = slot;
}
