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

// The top 32 bits decide.
__device__ inline Index cell_of(FIXED position, Index cells) {
    return (Index)(((Bits)position >> (8 * sizeof(FIXED) - 32)) * (Bits)cells >> 32);
}

// Lengths are in boxes.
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

// Advances the cursor of each particle's cell, and notes the particle's index if `place` is set.
extern "C" __global__ void counting_sort(Index count, const FIXED* __restrict__ positions,
                                         const int* __restrict__ slots, Index layers, Index rows,
                                         Index depth, int* cursors, Index place, int* order) {
    FIND_PARTICLE;
    const Index slot = slots[cell_of(positions[n], layers)];
    if (slot < 0) return;
    const Index row = slot * rows + cell_of(positions[count + n], rows);
    const int at = atomicAdd(cursors + row * depth + cell_of(positions[2 * count + n], depth), 1);
    if (place) order[at] = (int)n;
}

// `law` holds the squared softening, the three terms of the core, and those of the mesh's share.
// Neighbouring threads are in the same cell, so they read the same sources.
extern "C" __global__ void pairs(Index count, const FIXED* __restrict__ x,
                                 const FIXED* __restrict__ y, const FIXED* __restrict__ z,
                                 const int* __restrict__ starts, const int* __restrict__ slots,
                                 Index side, Index first, Index last, const REAL* __restrict__ law,
                                 REAL per_reach, REAL factor, REAL* out) {
    FIND_PARTICLE;
    const FIXED at_x = x[n], at_y = y[n], at_z = z[n];
    const int cells = (int)side;
    const int i = cell_of(at_x, side), j = cell_of(at_y, side), k = cell_of(at_z, side);
    REAL terms[4 + TERMS], ax = 0, ay = 0, az = 0;
#pragma unroll
    for (int term = 0; term < 4 + TERMS; ++term) terms[term] = law[term];
    for (int near = first <= i && i < last ? 0 : 27; near < 27; ++near) {
        const Index slot = slots[(i + near / 9 - 1 + cells) % cells];
        const Index row = slot * side + (j + near / 3 % 3 - 1 + cells) % cells;
        const Index cell = row * side + (k + near % 3 - 1 + cells) % cells;
        for (int m = starts[cell], end = starts[cell + 1]; m < end; ++m) {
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
