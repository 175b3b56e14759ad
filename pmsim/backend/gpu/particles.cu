// Mass assignment and force interpolation with B-spline windows (Hockney & Eastwood 1988).
//
// What limits these kernels is the number of cache lines that each instruction touches. So a block
// of threads takes a brick of the lattice, whose particles have stayed near each other. In a
// deposit, LANES neighbouring threads share a particle, and add to neighbouring cells along z.
//
// Variants: REAL (the mesh), SOURCE (the offsets), WIDTH and DEGREE (the window), REACH (of a
// finite difference: along every axis in `gather`, and elsewhere along AXIS), and LANES.

// The fields of Placement and Slab in operands.py.
#define PARTICLES                                                                             \
    const SOURCE* __restrict__ x, const SOURCE* __restrict__ y, const SOURCE* __restrict__ z, \
    Index begin, Index end, Index side, Index first, double spacing, double scale,            \
    double origin_x, double origin_y, double origin_z
#define SLAB Index size, Index start, Index planes, Index origin, Index dx, Index dy

struct Place {
    int cell;         // wrapped into the mesh
    double fraction;  // in [0, 1]
};

// Only explicit fma is used, so that every kernel finds the same cell for a particle.
__device__ inline Place locate(int site, double spacing, double origin, double scale,
                               double offset, int size) {
    const double position = fma(scale, offset, fma((double)site, spacing, origin));
    const double below = floor(position), period = (double)size;
    int cell = (int)fmin(fmax(below, -1.0), period);
    // Division is slow in double precision, and few particles lie outside the box.
    if (cell < 0 || cell >= size) {
        const double wrapped = fma(-period, floor((below + 0.5) / period), below);
        cell = (int)fmin(fmax(wrapped, 0.0), period - 1);
    }
    return {cell, position - below};
}

// Declares the places px, py and pz of particle n, which belongs to the site (first + i, j, k).
#define LOCATE                                                                 \
    const Place px = locate(first + i, spacing, origin_x, scale, x[n], size);  \
    const Place py = locate(j, spacing, origin_y, scale, y[n], size);          \
    const Place pz = locate(k, spacing, origin_z, scale, z[n], size);          \
    const bool in_slab = px.cell >= start && px.cell < start + planes

// Declares the particle n that so many `threads` share, and the cells `around` it. Returns if it is
// not in the slab.
#define FIND_PARTICLE(threads)                                              \
    const int k = (blockIdx.x * blockDim.x + threadIdx.x) / threads;        \
    const int j = blockIdx.y * blockDim.y + threadIdx.y;                    \
    const int i = blockIdx.z * blockDim.z + threadIdx.z;                    \
    const Index n = (i * side + j) * side + k;                              \
    if (k >= side || j >= side || n >= end) return;                         \
    LOCATE;                                                                 \
    if (!in_slab) return;                                                   \
    mesh += origin + (px.cell - start) * dx;                                \
    const Around around = {dx, (int)dy, (int)size, px, py, pz}

// The weight of one of the `cells` cells of a window.
__device__ inline REAL weight(const REAL* __restrict__ table, int cells, int cell, Place place) {
    const REAL t = (REAL)(place.fraction - 0.5);
    REAL result = table[cell];
    FOR_EACH(power, DEGREE) result = result * t + table[(power + 1) * cells + cell];
    return result;
}

// Small stencils are unrolled. Wide ones stay loops, or their weights would not fit the registers.
constexpr int UNROLL = WIDTH <= 4 ? 8 : 1;
constexpr int WIDE = WIDTH + 2 * REACH;
constexpr int NX = AXIS == 0 ? WIDE : WIDTH, NY = AXIS == 1 ? WIDE : WIDTH,
              NZ = AXIS == 2 ? WIDE : WIDTH;

#define TABLES(name) \
    const REAL* __restrict__ name##_x, const REAL* __restrict__ name##_y, const REAL* __restrict__ name##_z
#define MASSES Index weighted, const REAL* __restrict__ masses

// The cells around a particle, counted from the start of its plane of the mesh.
struct Around {
    Index dx;
    int dy, size;
    Place px, py, pz;

    // Cell n of a stencil of `cells` cells in y or z, where the mesh has no ghosts.
    __device__ int wrapped(Place place, int cells, int n) const {
        const int cell = place.cell - (cells - 1) / 2 + n;
        return cell < 0 ? cell + size : cell >= size ? cell - size : cell;
    }

    // Calls use(cell, weight) for a stencil of X by Y cells that have the same z.
    template <int X, int Y, class Use>
    __device__ void across(int z, const REAL* __restrict__ table_x, const REAL* __restrict__ table_y,
                           Use use) const {
#pragma unroll UNROLL
        for (int a = 0; a < X; ++a) {
            const REAL wx = weight(table_x, X, a, px);
#pragma unroll UNROLL
            for (int b = 0; b < Y; ++b) {
                const int in_plane = wrapped(py, Y, b) * dy + z;
                use((a - (X - 1) / 2) * dx + in_plane, wx * weight(table_y, Y, b, py));
            }
        }
    }

    template <int X, int Y>
    __device__ REAL sum(const REAL* __restrict__ mesh, int z, const REAL* __restrict__ table_x,
                        const REAL* __restrict__ table_y) const {
        REAL total = 0;
        across<X, Y>(z, table_x, table_y, [&](Index cell, REAL w) { total += w * mesh[cell]; });
        return total;
    }
};

extern "C" __global__ void deposit(PARTICLES, SLAB, TABLES(table), MASSES, REAL* mesh) {
    FIND_PARTICLE(LANES);
    const REAL mass = weighted ? masses[n] : 1;
    for (int c = threadIdx.x % LANES; c < NZ; c += LANES) {
        const REAL wz = mass * weight(table_z, NZ, c, pz);
        const auto add = [&](Index cell, REAL w) { atomicAdd(mesh + cell, w * wz); };
        around.across<NX, NY>(around.wrapped(pz, NZ, c), table_x, table_y, add);
    }
}

// Reads the mesh itself into `out_z` if there is no reach, and otherwise its three finite
// differences. An atomic addition is the fastest way to add to a result, since the thread need not
// wait for it.
extern "C" __global__ void gather(PARTICLES, SLAB, const REAL* __restrict__ table,
                                  const REAL* __restrict__ derivative, const REAL* __restrict__ mesh,
                                  REAL factor, REAL* out_x, REAL* out_y, REAL* out_z) {
    FIND_PARTICLE(1);
    REAL along_x = 0, along_y = 0, along_z = 0;
#pragma unroll WIDTH * WIDTH * WIDE <= 64 ? 8 : 1
    for (int c = 0; c < WIDE; ++c) {
        const int at = around.wrapped(pz, WIDE, c);
        along_z += weight(derivative, WIDE, c, pz) * around.sum<WIDTH, WIDTH>(mesh, at, table, table);
        if (REACH && c >= REACH && c < REACH + WIDTH) {
            const REAL wz = weight(table, WIDTH, c - REACH, pz);
            along_x += wz * around.sum<WIDE, WIDTH>(mesh, at, derivative, table);
            along_y += wz * around.sum<WIDTH, WIDE>(mesh, at, table, derivative);
        }
    }
    if (REACH) atomicAdd(out_x + n, factor * along_x), atomicAdd(out_y + n, factor * along_y);
    atomicAdd(out_z + n, factor * along_z);
}

extern "C" __global__ void gather_gradient(PARTICLES, SLAB, TABLES(table), TABLES(derivative), MASSES,
                                           const REAL* __restrict__ mesh, REAL factor, REAL* out_x,
                                           REAL* out_y, REAL* out_z) {
    FIND_PARTICLE(1);
    if (weighted) factor *= masses[n];
    REAL along_x = 0, along_y = 0, along_z = 0;
#pragma unroll 1
    for (int c = 0; c < NZ; ++c) {
        const int at = around.wrapped(pz, NZ, c);
        const REAL wz = weight(table_z, NZ, c, pz);
        along_x += wz * around.sum<NX, NY>(mesh, at, derivative_x, table_y);
        along_y += wz * around.sum<NX, NY>(mesh, at, table_x, derivative_y);
        along_z += weight(derivative_z, NZ, c, pz) * around.sum<NX, NY>(mesh, at, table_x, table_y);
    }
    atomicAdd(out_x + n, factor * along_x);
    atomicAdd(out_y + n, factor * along_y);
    atomicAdd(out_z + n, factor * along_z);
}

// Advances its owner's cursor for each particle outside the slab, packing it if there is room.
// This has one thread for each particle from `begin` on.
extern "C" __global__ void pack_exports(PARTICLES, SLAB, const int* __restrict__ owners,
                                        unsigned long long* cursors, Index room, double* positions,
                                        Index* index) {
    const Index thread = begin + thread_index();
    const Index n = thread < end ? thread : begin;  // every thread must reach take_place
    const Index row = quotient(n, side), i = quotient(row, side), j = row - i * side, k = n - row * side;
    LOCATE;
    const bool leaves = thread < end && !in_slab;
    const Index slot = (Index)take_place(cursors, leaves ? owners[px.cell] : -1);
    if (!leaves || room == 0) return;
    const double almost_one = 1 - 1.0 / (1ULL << 36);  // stays below one when added to a cell
    index[slot] = n;
    positions[slot] = px.cell + fmin(px.fraction, almost_one);
    positions[room + slot] = py.cell + fmin(py.fraction, almost_one);
    positions[2 * room + slot] = pz.cell + fmin(pz.fraction, almost_one);
}
