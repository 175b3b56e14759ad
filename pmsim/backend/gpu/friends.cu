// Friends of friends, and the particles within spheres, on columns of cells along z.
// Variants: FIXED and SIGNED, of 64 bits.
//
// Groups are trees of a union-find forest, which all threads change at once: a root is hooked to a
// lower one by compare-and-swap (Jaiganesh & Burtscher 2018). Cells are so small that all particles
// in one are friends, so the first pair of friends joins two cells (Creasey 2018).

// A CellList of operands.py, with `side` layers and as many rows.
#define CELL_PARAMETERS                                                                    \
    const Bits *__restrict__ x, const Bits *__restrict__ y, const Bits *__restrict__ z,    \
        const int *__restrict__ starts, const int *__restrict__ slots, Index side

struct Column {
    int first, last;

    __device__ Column(const int* __restrict__ starts, Index slot, Index row, Index side)
        : first(starts[slot * side + row]), last(starts[slot * side + row + 1]) {}

    // The first particle for which `is_below` fails, in a column that is sorted by z.
    template <class Test> __device__ int first_not(Test is_below) const {
        int low = first;
        for (int high = last; low < high;) {
            const int middle = low + (high - low) / 2;
            if (is_below(middle)) low = middle + 1;
            else high = middle;
        }
        return low;
    }

    // Visits the particles within `step` of a height, upward and on through the box's edge.
    // visit(n) returns the particle to go on with.
    template <class Visit>
    __device__ void scan(const Bits* __restrict__ z, Bits height, Bits step, Visit visit) const {
        const Bits bottom = height - step;
        const int start = first_not([&](int n) { return z[n] < bottom; });
        int n = start, end = last;
        for (bool has_wrapped = false;; n = visit(n)) {
            if (n >= end && !has_wrapped) n = first, end = start, has_wrapped = true;
            if (n >= end || (z[n] - bottom) / 2 > step) return;
        }
    }
};

#define OWN_COLUMN const Column own(starts, slots[cell_of(x[n], side)], cell_of(y[n], side), side)

__device__ inline double squared(Bits difference) {
    const double length = (double)(Index)difference;
    return length * length;
}

__device__ inline int wrapped(int cell, int side) {
    return cell < 0 ? cell + side : cell >= side ? cell - side : cell;
}

// Finds where each particle goes if its column is sorted by z. Columns are short, so it counts.
extern "C" __global__ void places_in_columns(Index count, CELL_PARAMETERS, int* places) {
    FIND_ITEM;
    OWN_COLUMN;
    int place = own.first;
    for (int m = own.first; m < own.last; ++m) place += z[m] < z[n] || (z[m] == z[n] && m < n);
    places[n] = place;
}

// Makes each cell a tree if cells are `cliques`, and otherwise each particle. `after` is its end.
extern "C" __global__ void plant_trees(Index count, CELL_PARAMETERS, Index cliques, int* parents,
                                       int* after) {
    FIND_ITEM;
    OWN_COLUMN;
    const Index level = cell_of(z[n], side);
    parents[n] = cliques ? own.first_not([&](int m) { return cell_of(z[m], side) < level; }) : n;
    after[n] = cliques ? own.first_not([&](int m) { return cell_of(z[m], side) <= level; }) : n + 1;
}

// Halves the path on its way. Whatever other threads write meanwhile is an ancestor too.
__device__ inline int root_of(volatile int* parents, int n) {
    for (int parent = parents[n]; parent != n; parent = parents[n]) {
        const int grandparent = parents[parent];
        if (grandparent != parent) parents[n] = grandparent;
        n = grandparent;
    }
    return n;
}

__device__ inline void unite(int* parents, int one, int other) {
    while ((one = root_of(parents, one)) != (other = root_of(parents, other))) {
        const int low = one < other ? one : other, high = one < other ? other : one;
        if (atomicCAS(parents + high, high, low) == high) return;
    }
}

// Joins each particle to its friends in half of the columns around it. They see to the other half.
extern "C" __global__ void join_friends(Index count, CELL_PARAMETERS, double length2, Bits step,
                                        Index reach, int* parents, const int* __restrict__ after) {
    FIND_ITEM;
    const Bits at[] = {x[n], y[n], z[n]};
    const auto visit = [&](int first) {
        const int end = after[first];
        // In a crowded cell it pays to ask first whether there is anything left to join.
        if (end - first > 2 && root_of(parents, n) == root_of(parents, first)) return end;
        for (int m = first; m < end; ++m) {
            if (squared(x[m] - at[0]) + squared(y[m] - at[1]) + squared(z[m] - at[2]) > length2) continue;
            unite(parents, n, m);
            break;
        }
        return end;
    };
    const int layer = cell_of(at[0], side), row = cell_of(at[1], side);
    for (int dx = 0; dx <= reach; ++dx) {
        const int slot = slots[wrapped(layer + dx, side)];
        for (int dy = dx ? -reach : 0; dy <= reach && slot >= 0; ++dy)
            Column(starts, slot, wrapped(row + dy, side), side).scan(z, at[2], step, visit);
    }
}

extern "C" __global__ void find_roots(Index count, int* parents, int* roots) {
    FIND_ITEM;
    roots[n] = root_of(parents, n);
}

// The cells within reach of a point along one axis, unwrapped, and none twice. Lengths are in
// boxes.
struct Reached {
    int first, count;

    __device__ Reached(Bits centre, double reach, Index side) {
        const double middle = centre * 0x1p-64;
        first = (int)floor((middle - reach) * side);
        count = (int)fmin(floor((middle + reach) * side) + 1 - first, (double)side);
    }
};

// Advances each sphere's cursor for its particles in the first `layers` of the list, and notes
// their squared distances if there is `room`. A warp takes each sphere, and a lane each column.
extern "C" __global__ void within_spheres(Index count, CELL_PARAMETERS, Index layers,
                                          const Bits* __restrict__ centres,
                                          const double* __restrict__ radii, double padding,
                                          Bits* cursors, Index room, float* out) {
    FIND_ITEM;
    const Index sphere = n / WARP;
    const Bits* at = centres + 3 * sphere;
    const double radius = radii[sphere], reach = radius + padding;
    const auto visit = [&](int m) {
        const double r2 = (squared(x[m] - at[0]) + squared(y[m] - at[1]) + squared(z[m] - at[2])) * 0x1p-128;
        if (r2 <= radius * radius) {
            const Bits place = atomicAdd(cursors + sphere, (Bits)1);
            if (room) out[place] = r2;
        }
        return m + 1;
    };
    const Reached along_x(at[0], reach, side), along_y(at[1], reach, side);
    for (Index column = n % WARP; column < (Index)along_x.count * along_y.count; column += WARP) {
        const Index layer = quotient(column, along_y.count), row = column - layer * along_y.count;
        const int slot = slots[wrapped(along_x.first + layer, side)];
        if (slot >= 0 && slot < layers)
            Column(starts, slot, wrapped(along_y.first + row, side), side)
                .scan(z, at[2], (Bits)(reach * 0x1p64), visit);
    }
}
