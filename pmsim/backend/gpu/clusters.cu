// Packs, drifts and bounds the clusters of the pair force (Pall & Hess 2013). This file is compiled
// after clusters.cuh.

// Velocities take their slots and leave them as integers of their size.
__device__ inline Index in_clusters(int slot) { return (Index)(slot / SLOTS) * CLUSTER + slot % SLOTS; }

// Scattered writes are slow, so three threads of four write a particle's coordinates together.
extern "C" __global__ void pack_clusters(Index count, const FIXED* __restrict__ x,
                                         const FIXED* __restrict__ y, const FIXED* __restrict__ z,
                                         const int* __restrict__ slots,
                                         FIXED* __restrict__ clusters) {
    FIND_ITEM;
    const Index particle = n / 4, axis = n % 4;
    if (axis == 3 || slots[particle] < 0) return;
    clusters[in_clusters(slots[particle]) + SLOTS * axis] = (axis == 0 ? x : axis == 1 ? y : z)[particle];
}

extern "C" __global__ void unpack_clusters(Index count, FIXED* __restrict__ x,
                                           FIXED* __restrict__ y, FIXED* __restrict__ z,
                                           const int* __restrict__ slots,
                                           const FIXED* __restrict__ clusters) {
    FIND_ITEM;
    if (slots[n] < 0) return;
    const FIXED* own = clusters + in_clusters(slots[n]);
    x[n] = own[0], y[n] = own[SLOTS], z[n] = own[2 * SLOTS];
}

// Drifts the clusters whose mark is not `unwanted`, with a thread for each axis of each.
extern "C" __global__ void drift_clusters(Index count, FIXED* positions,
                                          const REAL* __restrict__ velocities,
                                          const unsigned char* __restrict__ marks, Index unwanted,
                                          REAL ticks) {
    FIND_ITEM;
    if (marks[n / 3] == unwanted) return;
    Row<FIXED> row = ((Row<FIXED>*)positions)[n];
    const Row<REAL> speeds = ((const Row<REAL>*)velocities)[n];
    FOR_EACH(slot, SLOTS) row.of[slot] += (FIXED)(SIGNED)rint(ticks * speeds.of[slot]);
    ((Row<FIXED>*)positions)[n] = row;
}

// Bounds each cluster during a drift by ticks * velocity.
extern "C" __global__ void bound_clusters(Index count, const FIXED* __restrict__ positions,
                                          const REAL* __restrict__ velocities, REAL ticks,
                                          unsigned* boxes) {
    FIND_ITEM;
    Box box;
    FOR_EACH(axis, 3) {
        const Row<FIXED> row = row_of(positions, n, axis);
        const Row<REAL> speeds = ticks ? row_of(velocities, n, axis) : Row<REAL>{};
        Span span = {top_bits(row.of[0]), 0, 0};
        FOR_EACH(slot, SLOTS) {
            const float move = ticks * speeds.of[slot];
            span.cover(top_bits(row.of[slot]), fminf(move, 0), fmaxf(move, 0));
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
