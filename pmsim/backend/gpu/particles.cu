// Kernels between particles and the mesh: one thread for each particle, so that neighbouring
// threads read neighbouring particles and touch neighbouring cells.
// Variants: REAL (the mesh), SOURCE (the offsets), WIDTH and DEGREE (the window), and REACH
// (of a finite difference: along every axis in `gather`, and elsewhere along AXIS).

typedef long long Index;

// The fields of Placement and Slab in operands.py.
#define PARTICLES                                                                           \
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
    double wrapped = below;
    // Division is slow in double precision, and few particles lie outside the box.
    if (below < 0 || below >= period) wrapped = fma(-period, floor((below + 0.5) / period), below);
    return {(int)fmin(fmax(wrapped, 0.0), period - 1), position - below};
}

// Declares this thread's particle n and its places px, py and pz, or returns if there is none.
#define LOCATE_PARTICLE                                                               \
    const Index n = begin + (Index)blockIdx.x * blockDim.x + threadIdx.x;             \
    if (n >= end) return;                                                             \
    LOCATE_N

#define LOCATE_N                                                                      \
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
constexpr int WIDE = WIDTH + 2 * REACH;
constexpr int NX = AXIS == 0 ? WIDE : WIDTH, NY = AXIS == 1 ? WIDE : WIDTH,
              NZ = AXIS == 2 ? WIDE : WIDTH;

// Cell n of a stencil of `cells` cells. Along x there are ghost planes; y and z must be wrapped.
__device__ inline int cell_at(Place place, int cells, int n) {
    return place.cell - (cells - 1) / 2 + n;
}

__device__ inline int wrap(int cell, int size) {
    return cell < 0 ? cell + size : cell >= size ? cell - size : cell;
}

#define TABLES(name) \
    const REAL* __restrict__ name##_x, const REAL* __restrict__ name##_y, const REAL* __restrict__ name##_z
#define MASSES Index weighted, const REAL* __restrict__ masses

extern "C" __global__ void deposit(PARTICLES, SLAB, TABLES(table), MASSES, REAL* mesh) {
    LOCATE_PARTICLE;
    if (!in_slab) return;
    mesh += origin - start * dx;
    const REAL mass = weighted ? masses[n] : 1;
#pragma unroll UNROLL
    for (int a = 0; a < NX; ++a) {
        const REAL wx = mass * weight(table_x, NX, a, px);
#pragma unroll UNROLL
        for (int b = 0; b < NY; ++b) {
            const REAL wxy = wx * weight(table_y, NY, b, py);
            REAL* row = mesh + cell_at(px, NX, a) * dx + wrap(cell_at(py, NY, b), size) * dy;
#pragma unroll UNROLL
            for (int c = 0; c < NZ; ++c)
                atomicAdd(row + wrap(cell_at(pz, NZ, c), size), wxy * weight(table_z, NZ, c, pz));
        }
    }
}

// A particle and the mesh around it.
struct Probe {
    const REAL* __restrict__ mesh;
    Index dx, dy;
    int size;
    Place px, py, pz;

    // The mesh weighted with one table for each axis, of X, Y and Z cells.
    template <int X, int Y, int Z> __device__ REAL sum(TABLES(table)) const {
        REAL total = 0;
#pragma unroll 1
        for (int a = 0; a < X; ++a) {
            REAL plane = 0;
#pragma unroll UNROLL
            for (int b = 0; b < Y; ++b) {
                const REAL* row = mesh + cell_at(px, X, a) * dx + wrap(cell_at(py, Y, b), size) * dy;
                REAL line = 0;
#pragma unroll UNROLL
                for (int c = 0; c < Z; ++c)
                    line += row[wrap(cell_at(pz, Z, c), size)] * weight(table_z, Z, c, pz);
                plane += line * weight(table_y, Y, b, py);
            }
            total += plane * weight(table_x, X, a, px);
        }
        return total;
    }
};

#define MAKE_PROBE        \
    LOCATE_PARTICLE;      \
    if (!in_slab) return; \
    const Probe probe = {mesh + origin - start * dx, dx, dy, (int)size, px, py, pz}

// With no reach, `derivative` is the window itself.
extern "C" __global__ void gather(PARTICLES, SLAB, const REAL* __restrict__ table,
                                  const REAL* __restrict__ derivative, const REAL* __restrict__ mesh,
                                  REAL factor, REAL* out_x, REAL* out_y, REAL* out_z) {
    MAKE_PROBE;
    out_x[n] += factor * probe.sum<WIDE, WIDTH, WIDTH>(derivative, table, table);
#if REACH > 0
    out_y[n] += factor * probe.sum<WIDTH, WIDE, WIDTH>(table, derivative, table);
    out_z[n] += factor * probe.sum<WIDTH, WIDTH, WIDE>(table, table, derivative);
#endif
}

extern "C" __global__ void gather_gradient(PARTICLES, SLAB, TABLES(table), TABLES(derivative), MASSES,
                                           const REAL* __restrict__ mesh, REAL factor, REAL* out_x,
                                           REAL* out_y, REAL* out_z) {
    MAKE_PROBE;
    if (weighted) factor *= masses[n];
    out_x[n] += factor * probe.sum<NX, NY, NZ>(derivative_x, table_y, table_z);
    out_y[n] += factor * probe.sum<NX, NY, NZ>(table_x, derivative_y, table_z);
    out_z[n] += factor * probe.sum<NX, NY, NZ>(table_x, table_y, derivative_z);
}

// Advances its owner's cursor for each particle outside the slab, packing it if there is room.
extern "C" __global__ void strays(PARTICLES, SLAB, const int* __restrict__ owners,
                                  unsigned long long* cursors, Index room, double* positions,
                                  Index* index) {
    const Index thread = begin + (Index)blockIdx.x * blockDim.x + threadIdx.x;
    const Index n = thread < end ? thread : begin;  // every thread must reach take_place
    LOCATE_N;
    const bool leaves = thread < end && !in_slab;
    const Index slot = (Index)take_place(cursors, leaves ? owners[px.cell] : -1);
    if (!leaves || room == 0) return;
    const double almost_one = 1 - 1.0 / (1ULL << 36);  // stays below one when added to a cell
    index[slot] = n;
    positions[slot] = px.cell + fmin(px.fraction, almost_one);
    positions[room + slot] = py.cell + fmin(py.fraction, almost_one);
    positions[2 * room + slot] = pz.cell + fmin(pz.fraction, almost_one);
}
