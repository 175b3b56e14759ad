// Fills, drifts and bounds the blocks. This follows blocks.cuh.

// Velocities take their seats and leave them as integers of their size.
__device__ inline Index in_blocks(int seat) { return (Index)(seat / SEATS) * BLOCK + seat % SEATS; }

// Scattered writes are slow, so three threads of four write a particle's coordinates together.
extern "C" __global__ void seat(Index count, const FIXED* __restrict__ x, const FIXED* __restrict__ y,
                                const FIXED* __restrict__ z, const int* __restrict__ seats,
                                FIXED* __restrict__ blocks) {
    FIND_ITEM;
    const Index particle = n / 4, axis = n % 4;
    if (axis == 3 || seats[particle] < 0) return;
    blocks[in_blocks(seats[particle]) + SEATS * axis] = (axis == 0 ? x : axis == 1 ? y : z)[particle];
}

extern "C" __global__ void unseat(Index count, FIXED* __restrict__ x, FIXED* __restrict__ y,
                                  FIXED* __restrict__ z, const int* __restrict__ seats,
                                  const FIXED* __restrict__ blocks) {
    FIND_ITEM;
    if (seats[n] < 0) return;
    const FIXED* own = blocks + in_blocks(seats[n]);
    x[n] = own[0], y[n] = own[SEATS], z[n] = own[2 * SEATS];
}

// Drifts the blocks whose mark is not `unwanted`, with a thread for each axis of each.
extern "C" __global__ void drift_blocks(Index count, FIXED* positions,
                                        const REAL* __restrict__ velocities,
                                        const unsigned char* __restrict__ marks, Index unwanted,
                                        REAL ticks) {
    FIND_ITEM;
    if (marks[n / 3] == unwanted) return;
    Row<FIXED> row = ((Row<FIXED>*)positions)[n];
    const Row<REAL> speeds = ((const Row<REAL>*)velocities)[n];
    FOR_EACH(seat, SEATS) row.of[seat] += (FIXED)(SIGNED)rint(ticks * speeds.of[seat]);
    ((Row<FIXED>*)positions)[n] = row;
}

// Bounds each block during a drift by ticks * velocity.
extern "C" __global__ void bound_blocks(Index count, const FIXED* __restrict__ positions,
                                        const REAL* __restrict__ velocities, REAL ticks,
                                        unsigned* boxes) {
    FIND_ITEM;
    Box box;
    FOR_EACH(axis, 3) {
        const Row<FIXED> row = row_of(positions, n, axis);
        const Row<REAL> speeds = ticks ? row_of(velocities, n, axis) : Row<REAL>{};
        Span span = {top_bits(row.of[0]), 0, 0};
        FOR_EACH(seat, SEATS) {
            const float move = ticks * speeds.of[seat];
            span.cover(top_bits(row.of[seat]), fminf(move, 0), fmaxf(move, 0));
        }
        span.put(box, axis);
    }
    ((Box*)boxes)[n] = box;
}

// Bounds the `count` boxes of one level in those of the level above, with a warp for each parent.
extern "C" __global__ void bound_boxes(Index count, const unsigned* __restrict__ children,
                                       unsigned* parents) {
    const Index n = thread_index();
    const Box parent = around_lanes(((const Box*)children)[n < count ? n : count - 1], 1);
    if (n % FAN == 0 && n < count) ((Box*)parents)[n / FAN] = parent;
}
