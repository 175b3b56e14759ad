// Cell lists and the pair force of P3M: one thread for each particle.
// Variants: REAL, SOURCE (the offsets), FIXED (an unsigned integer whose range spans the box),
// SIGNED (its signed twin) and TERMS (of the polynomial for the mesh's share of the force).

typedef long long Index;
typedef unsigned long long Bits;

#define FIND_PARTICLE                                             \
    const Index n = (Index)blockIdx.x * blockDim.x + threadIdx.x; \
    if (n >= count) return

__device__ inline FIXED to_fixed(double turns) {
    const Bits whole = (Bits)((turns - floor(turns)) * 4611686018427387904.0);  // 2^62
    return (FIXED)(whole << 2 >> (64 - 8 * sizeof(FIXED)));
}

__device__ inline Index top_bits(FIXED position) { return position >> (8 * sizeof(FIXED) - 32); }

__device__ inline Index cell_of(FIXED position, Index cells) {
    return top_bits(position) * cells >> 32;
}

// Lengths are in boxes. Particle n belongs to lattice site n.
extern "C" __global__ void fixed_point(Index count, const SOURCE* __restrict__ x,
                                       const SOURCE* __restrict__ y, const SOURCE* __restrict__ z,
                                       Index side, Index first, double spacing, double scale,
                                       double origin_x, double origin_y, double origin_z,
                                       FIXED* out_x, FIXED* out_y, FIXED* out_z) {
    FIND_PARTICLE;
    const Index row = n / side, plane = row / side;
    out_x[n] = to_fixed(origin_x + spacing * (first + plane) + scale * x[n]);
    out_y[n] = to_fixed(origin_y + spacing * (row - plane * side) + scale * y[n]);
    out_z[n] = to_fixed(origin_z + spacing * (n - row * side) + scale * z[n]);
}

extern "C" __global__ void drift_fixed(Index count, FIXED* positions,
                                       const REAL* __restrict__ velocities, REAL ticks) {
    FIND_PARTICLE;
    positions[n] += (FIXED)(SIGNED)rint(ticks * velocities[n]);
}

extern "C" __global__ void add_moves(Index count, REAL* psi, const FIXED* __restrict__ before,
                                     const FIXED* __restrict__ after, REAL tick) {
    FIND_PARTICLE;
    psi[n] += tick * (REAL)(SIGNED)(after[n] - before[n]);
}

// Advances the cursor of each particle's cell, and notes the particle's index if `place` is set.
extern "C" __global__ void counting_sort(Index count, const FIXED* __restrict__ x,
                                         const FIXED* __restrict__ y, const FIXED* __restrict__ z,
                                         Index kinds, const unsigned char* __restrict__ kind,
                                         const int* __restrict__ slots, Index layers, Index rows,
                                         Index depth, int* cursors, Index place, int* order) {
    const Index n = (Index)blockIdx.x * blockDim.x + threadIdx.x;
    const Index slot = n < count ? slots[cell_of(x[n], layers)] : -1;
    int cell = -1;
    if (slot >= 0) {
        const Index column = slot * rows + cell_of(y[n], rows);
        const Index row = column * kinds + (kinds > 1 ? kind[n] : 0);
        cell = (int)(row * depth + cell_of(z[n], depth));
    }
    const int at = take_place(cursors, cell);
    if (place && cell >= 0) order[at] = (int)n;
}

// `law` holds the squared softening, the three terms of the core, and those of the mesh's share.
// This rank's layers are low <= i < high, and `window` is in units of 2^-32 boxes. Neighbouring
// threads are neighbours in a column, so they read much the same sources.
extern "C" __global__ void pairs(Index count, const FIXED* __restrict__ x,
                                 const FIXED* __restrict__ y, const FIXED* __restrict__ z,
                                 const int* __restrict__ starts, const int* __restrict__ slots,
                                 Index side, Index depth, Index low, Index high,
                                 Index window, const REAL* __restrict__ law, REAL per_reach,
                                 REAL factor, REAL* out) {
    FIND_PARTICLE;
    const FIXED at_x = x[n], at_y = y[n], at_z = z[n];
    const int cells = (int)side;
    const int i = cell_of(at_x, side), j = cell_of(at_y, side);
    // The levels within range along z are bottom <= k < top, and may wrap past `depth`.
    const Index below = top_bits(at_z) - window + (top_bits(at_z) < window ? 1LL << 32 : 0);
    const Index bottom = below * depth >> 32, beyond = ((below + 2 * window) * depth >> 32) + 1;
    const Index top = beyond < bottom + depth ? beyond : bottom + depth;
    const bool is_ours = low <= i && i < high;
    REAL terms[4 + TERMS], ax = 0, ay = 0, az = 0;
#pragma unroll
    for (int term = 0; term < 4 + TERMS; ++term) terms[term] = law[term];
    // Two runs of sources, before and after the wrap, for each of nine columns.
    for (int run = 0; run < (is_ours ? 18 : 0); ++run) {
        const int near = run / 2, wraps = run % 2;
        const Index slot = slots[(i + near / 3 - 1 + cells) % cells];
        const Index column = slot * side + (j + near % 3 - 1 + cells) % cells;
        const int* levels = starts + column * depth;
        const Index first = wraps ? 0 : bottom;
        const Index last = top > depth ? (wraps ? top - depth : depth) : (wraps ? 0 : top);
        for (int m = levels[first], end = levels[last]; m < end; ++m) {
            const REAL dx = (REAL)(SIGNED)(x[m] - at_x) * per_reach;
            const REAL dy = (REAL)(SIGNED)(y[m] - at_y) * per_reach;
            const REAL dz = (REAL)(SIGNED)(z[m] - at_z) * per_reach;
            const REAL r2 = dx * dx + dy * dy + dz * dz;
            if (r2 >= 1) continue;
            REAL mesh = terms[4];
#pragma unroll
            for (int term = 5; term < 4 + TERMS; ++term) mesh = mesh * r2 + terms[term];
            const REAL per_r = rsqrt(r2), core = (terms[1] * r2 + terms[2]) * r2 + terms[3];
            const REAL strength = (r2 < terms[0] ? core : per_r * per_r * per_r) - mesh;
            ax += strength * dx;
            ay += strength * dy;
            az += strength * dz;
        }
    }
    out[n] = factor * ax;
    out[count + n] = factor * ay;
    out[2 * count + n] = factor * az;
}
