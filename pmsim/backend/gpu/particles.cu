// Kernels between particles and the mesh: one thread for each particle, so that neighbouring
// threads read neighbouring particles and touch neighbouring cells.
// Variants: REAL (the mesh), SOURCE (the offsets), WIDTH and DEGREE (the window), REACH.

typedef long long Index;

// The fields of Placement and Slab in operands.py.
#define CLOUD                                                                               \
    const SOURCE* __restrict__ x, const SOURCE* __restrict__ y, const SOURCE* __restrict__ z, \
    Index begin, Index end, Index side, Index first, double spacing, double scale,           \
    double origin_x, double origin_y, double origin_z
#define SLAB Index size, Index start, Index planes, Index origin, Index dx, Index dy

struct Place {
    int cell;         // wrapped into the mesh
    double fraction;  // in [0, 1]
};

// Only explicit fma is used, so that every kernel finds the same cell for a particle.
__device__ inline Place locate(double site, double spacing, double origin, double scale,
                               double offset, Index size) {
    const double position = fma(scale, offset, fma(site, spacing, origin));
    const double below = floor(position), period = (double)size;
    const double wrapped = fma(-period, floor((below + 0.5) / period), below);
    return {(int)fmin(fmax(wrapped, 0.0), period - 1), position - below};
}

// Declares this thread's particle n and its places px, py and pz, or returns if there is none.
#define LOCATE_PARTICLE                                                               \
    const Index n = begin + (Index)blockIdx.x * blockDim.x + threadIdx.x;             \
    if (n >= end) return;                                                             \
    const Index row = n / side, plane = row / side;                                   \
    const Place px = locate(first + plane, spacing, origin_x, scale, x[n], size);     \
    const Place py = locate(row - plane * side, spacing, origin_y, scale, y[n], size); \
    const Place pz = locate(n - row * side, spacing, origin_z, scale, z[n], size);    \
    const bool in_slab = px.cell >= start && px.cell < start + planes

// The weight of one of the `cells` cells of a window.
__device__ inline REAL weight(const REAL* __restrict__ table, int cells, int cell, Place place) {
    const REAL t = (REAL)(place.fraction - 0.5);
    REAL result = table[cell];
#pragma unroll
    for (int power = 1; power <= DEGREE; ++power) result = result * t + table[power * cells + cell];
    return result;
}

// Small stencils are unrolled. Wide ones stay loops, or their weights would not fit the registers.
constexpr int UNROLL = WIDTH <= 4 ? 8 : 1;
constexpr int BACK = (WIDTH - 1) / 2;

extern "C" __global__ void deposit(CLOUD, SLAB, const REAL* __restrict__ table, Index weighted,
                                   const REAL* __restrict__ masses, REAL* mesh) {
    LOCATE_PARTICLE;
    if (!in_slab) return;
    mesh += origin + (px.cell - start - BACK) * dx + (py.cell - BACK) * dy + pz.cell - BACK;
#pragma unroll UNROLL
    for (int c = 0; c < WIDTH; ++c) {
        const REAL wz = weight(table, WIDTH, c, pz) * (weighted ? masses[n] : 1);
#pragma unroll UNROLL
        for (int a = 0; a < WIDTH; ++a) {
            const REAL wxz = wz * weight(table, WIDTH, a, px);
#pragma unroll UNROLL
            for (int b = 0; b < WIDTH; ++b)
                atomicAdd(mesh + a * dx + b * dy + c, wxz * weight(table, WIDTH, b, py));
        }
    }
}

// The mesh weighted with `along` (of CELLS cells) on the axis of p, and the window on the others.
template <int CELLS>
__device__ inline REAL weighted_sum(const REAL* __restrict__ mesh, const REAL* __restrict__ along,
                                    const REAL* __restrict__ table, Place p, Index dp, Place q,
                                    Index dq, Place r, Index dr) {
    REAL total = 0;
#pragma unroll UNROLL
    for (int a = 0; a < CELLS; ++a) {
        REAL plane = 0;
#pragma unroll UNROLL
        for (int b = 0; b < WIDTH; ++b) {
            REAL line = 0;
#pragma unroll UNROLL
            for (int c = 0; c < WIDTH; ++c)
                line += mesh[a * dp + b * dq + c * dr] * weight(table, WIDTH, c, r);
            plane += line * weight(table, WIDTH, b, q);
        }
        total += plane * weight(along, CELLS, a, p);
    }
    return total;
}

extern "C" __global__ void gather(CLOUD, SLAB, const REAL* __restrict__ table,
                                  const REAL* __restrict__ slopes, const REAL* __restrict__ mesh,
                                  REAL factor, REAL* out_x, REAL* out_y, REAL* out_z) {
    LOCATE_PARTICLE;
    if (!in_slab) return;
    mesh += origin + (px.cell - start - BACK) * dx + (py.cell - BACK) * dy + pz.cell - BACK;
    constexpr int WIDE = WIDTH + 2 * REACH;  // with no reach, `slopes` is the window itself
    out_x[n] += factor * weighted_sum<WIDE>(mesh - REACH * dx, slopes, table, px, dx, py, dy, pz, 1);
#if REACH > 0
    out_y[n] += factor * weighted_sum<WIDE>(mesh - REACH * dy, slopes, table, py, dy, px, dx, pz, 1);
    out_z[n] += factor * weighted_sum<WIDE>(mesh - REACH, slopes, table, pz, 1, px, dx, py, dy);
#endif
}

// Advances its owner's cursor for each particle outside the slab, packing it if there is room.
extern "C" __global__ void strays(CLOUD, SLAB, const int* __restrict__ owners,
                                  unsigned long long* cursors, Index room, double* positions,
                                  Index* index) {
    LOCATE_PARTICLE;
    if (in_slab) return;
    const Index slot = (Index)atomicAdd(cursors + owners[px.cell], 1ULL);
    if (room == 0) return;
    const double almost_one = 1 - 1.0 / (1ULL << 36);  // stays below one when added to a cell
    index[slot] = n;
    positions[slot] = px.cell + fmin(px.fraction, almost_one);
    positions[room + slot] = py.cell + fmin(py.fraction, almost_one);
    positions[2 * room + slot] = pz.cell + fmin(pz.fraction, almost_one);
}
