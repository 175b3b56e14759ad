// The pair force on blocks of four particles. A block holds x of its four seats, then y, then z.
// One thread takes each block, and each pair is computed from both sides, so no threads race.
// Variants: those of fixed.cuh, REAL, and TERMS (of the polynomial for the mesh's share).

const int SEATS = 4, BLOCK = 3 * SEATS;
const int FAN = 4;  // boxes in each box of the level above, as in pairs.py

#define FOR_EACH(n, count) _Pragma("unroll") for (int n = 0; n < count; ++n)

// Copies vectors into their seats, or out of them. Velocities pass as integers of their size.
extern "C" __global__ void move_seats(Index count, FIXED* x, FIXED* y, FIXED* z,
                                      const int* __restrict__ seats, Index is_seating,
                                      FIXED* blocks) {
    FIND_ITEM;
    if (seats[n] < 0) return;
    FIXED* seat = blocks + (Index)(seats[n] / SEATS) * BLOCK + seats[n] % SEATS;
    if (is_seating)
        seat[0] = x[n], seat[SEATS] = y[n], seat[2 * SEATS] = z[n];
    else
        x[n] = seat[0], y[n] = seat[SEATS], z[n] = seat[2 * SEATS];
}

// Drifts the blocks whose mark is not `unwanted`, with a thread for each coordinate.
extern "C" __global__ void drift_blocks(Index count, FIXED* positions,
                                        const REAL* __restrict__ velocities,
                                        const unsigned char* __restrict__ marks, Index unwanted,
                                        REAL ticks) {
    FIND_ITEM;
    if (marks[n / BLOCK] != unwanted) positions[n] += (FIXED)(SIGNED)rint(ticks * velocities[n]);
}

// An interval on one axis, as its least and greatest way from an origin, in 2^-32 boxes.
struct Span {
    unsigned origin;
    float low, high;

    __device__ void cover(unsigned point, float below, float above) {
        const float way = (float)(int)(point - origin);
        low = fminf(low, way + below);
        high = fmaxf(high, way + above);
    }
    __device__ unsigned centre() const { return origin + (unsigned)(Index)((low + high) / 2); }
    __device__ float width() const { return (high - low) / 2; }
};

// Bounds each block during a drift by ticks * velocity, with a thread for each axis. A box has a
// centre and a half-width on each axis, in 2^-32 boxes.
extern "C" __global__ void bound_blocks(Index count, const FIXED* __restrict__ positions,
                                        const REAL* __restrict__ velocities, REAL ticks,
                                        unsigned* centres, float* widths) {
    FIND_ITEM;
    Span span = {top_bits(positions[SEATS * n]), 0, 0};
    FOR_EACH(seat, SEATS) {
        const float move = ticks ? ticks * velocities[SEATS * n + seat] : 0;
        span.cover(top_bits(positions[SEATS * n + seat]), fminf(move, 0), fmaxf(move, 0));
    }
    centres[n] = span.centre();
    widths[n] = span.width();
}

// Bounds the boxes from `first` up to `last` in those that follow, with a thread for each axis.
extern "C" __global__ void bound_boxes(Index count, Index first, Index last, unsigned* centres,
                                       float* widths) {
    FIND_ITEM;
    const Index start = 3 * (first + n / 3 * FAN) + n % 3;
    Span span = {centres[start], 0, 0};
    for (Index at = start; at < 3 * last && at < start + 3 * FAN; at += 3)
        span.cover(centres[at], -widths[at], widths[at]);
    centres[3 * last + n] = span.centre();
    widths[3 * last + n] = span.width();
}

struct Block {
    FIXED at[3][SEATS];

    __device__ Block(const FIXED* __restrict__ positions, Index block) {
        FOR_EACH(n, BLOCK) at[n / SEATS][n % SEATS] = positions[BLOCK * block + n];
    }
    // From its seat i to another block's seat j, along one axis and to the nearest image.
    __device__ REAL way(int i, const Block& other, int j, int axis) const {
        return (REAL)(SIGNED)(other.at[axis][j] - at[axis][i]);
    }
};

// What a search needs: the blocks, and the tree of their boxes, whose `levels` start at the blocks'
// and end with the root at `top`. `reach2` is for boxes, and `radius2` and `ticks` for particles.
#define SEARCH_PARAMETERS                                                                     \
    const FIXED *__restrict__ planned, const REAL *planned_velocities,                        \
        const unsigned char *__restrict__ taken, const unsigned *__restrict__ centres,        \
        const float *__restrict__ widths, const int *__restrict__ levels, Index top,          \
        float reach2, REAL radius2, REAL ticks
#define SEARCH_ARGUMENTS \
    planned, planned_velocities, taken, centres, widths, levels, (int)top, reach2, radius2, ticks

// Walks the tree for the tiles of one target: blocks with a particle that comes near its own.
struct Search {
    const FIXED* positions;
    const REAL* velocities;
    const unsigned char* taken;
    const unsigned* centres;
    const float* widths;
    const int* levels;
    int top;
    float reach2;
    REAL radius2, ticks;
    Index target;
    int level = top, box = 0;  // the next to look at
    Index source = 0;          // of the tile that was found last
    unsigned lanes = 0;        // and its pairs: bit 4 i + j for the target's i and the source's j

    __device__ bool next_tile() {
        while (next_source())
            if ((lanes = near_pairs())) return true;
        return false;
    }

    __device__ bool next_source() {
        while (level < top || box == 0) {
            const Index at = levels[level] + box;
            const bool is_near = at < levels[level + 1] && gap2(at) < reach2;
            if (is_near && level) {
                --level;
                box *= FAN;
                continue;
            }
            for (++box; box % FAN == 0; box /= FAN) ++level;
            source = at;
            if (is_near) return true;
        }
        return false;
    }

    __device__ float gap2(Index at) const {
        float sum = 0;
        FOR_EACH(axis, 3) {
            const Index own = 3 * target + axis, other = 3 * at + axis;
            const float apart = fabsf((float)(int)(centres[other] - centres[own]));
            const float gap = fmaxf(apart - widths[other] - widths[own], 0);
            sum += gap * gap;
        }
        return sum;
    }

    __device__ unsigned near_pairs() const {
        const Block here(positions, target), there(positions, source);
        unsigned found = 0;
        FOR_EACH(lane, SEATS * SEATS) {
            const int i = lane / SEATS, j = lane % SEATS;
            REAL apart2 = 0, closing = 0, length2 = 0;
            FOR_EACH(axis, 3) {
                const REAL apart = here.way(i, there, j, axis);
                const REAL move =
                    ticks ? ticks * (speed(source, j, axis) - speed(target, i, axis)) : 0;
                apart2 += apart * apart;
                closing -= apart * move;
                length2 += move * move;
            }
            // The share of the straight way at which the two are nearest.
            const REAL share = closing <= 0 ? 0 : closing < length2 ? closing / length2 : 1;
            const REAL nearest2 = apart2 + (share * length2 - 2 * closing) * share;
            const bool is_taken = taken[target] >> i & taken[source] >> j & 1;
            if (is_taken && (source != target || i != j) && nearest2 < radius2) found |= 1 << lane;
        }
        return found;
    }

    __device__ REAL speed(Index block, int seat, int axis) const {
        return velocities[BLOCK * block + SEATS * axis + seat];
    }
};

// Counts each block's tiles, and marks the blocks that have any.
extern "C" __global__ void count_tiles(Index count, SEARCH_PARAMETERS, int* counts,
                                       unsigned char* is_close) {
    FIND_ITEM;
    int found = 0;
    for (Search search = {SEARCH_ARGUMENTS, n}; search.next_tile(); ++found)
        is_close[n] = is_close[search.source] = 1;
    counts[n] = found;
}

extern "C" __global__ void list_tiles(Index count, SEARCH_PARAMETERS,
                                      const Index* __restrict__ starts, int* sources,
                                      unsigned short* lanes) {
    FIND_ITEM;
    Search search = {SEARCH_ARGUMENTS, n};
    for (Index at = starts[n]; at < starts[n + 1] && search.next_tile(); ++at) {
        sources[at] = (int)search.source;
        lanes[at] = (unsigned short)search.lanes;
    }
}

// The forces on one block. `law` holds the squared softening, the three terms of the core, and
// those of the mesh's share. `per_reach` takes a fixed-point length to units of the force's range.
struct Forces {
    const FIXED* positions;
    const REAL* law;
    REAL per_reach;
    Index target;
    REAL sums[3][SEATS] = {};

    __device__ REAL strength(REAL r2) const {
        REAL mesh = law[4];
        FOR_EACH(term, TERMS - 1) mesh = mesh * r2 + law[5 + term];
        const REAL per_r = rsqrt(r2), core = (law[1] * r2 + law[2]) * r2 + law[3];
        return (r2 < law[0] ? core : per_r * per_r * per_r) - mesh;
    }

    __device__ void add_tile(Index source, unsigned lanes) {
        const Block here(positions, target), there(positions, source);
        FOR_EACH(lane, SEATS * SEATS) {
            REAL apart[3];
            FOR_EACH(axis, 3)
                apart[axis] = here.way(lane / SEATS, there, lane % SEATS, axis) * per_reach;
            const REAL r2 = apart[0] * apart[0] + apart[1] * apart[1] + apart[2] * apart[2];
            const REAL pull = (lanes >> lane & 1) && r2 < 1 ? strength(r2) : 0;
            FOR_EACH(axis, 3) sums[axis][lane / SEATS] += pull * apart[axis];
        }
    }

    __device__ void kick(REAL* velocities, REAL factor) const {
        FOR_EACH(n, BLOCK) velocities[BLOCK * target + n] += factor * sums[n / SEATS][n % SEATS];
    }
};

#define KICK_PARAMETERS                                                                    \
    const FIXED *__restrict__ positions, const REAL *__restrict__ law, REAL per_reach,     \
        REAL factor, REAL *velocities

// Kicks by each tile as soon as it is found.
extern "C" __global__ void kick_found(Index count, SEARCH_PARAMETERS, KICK_PARAMETERS) {
    FIND_ITEM;
    Forces forces = {positions, law, per_reach, n};
    for (Search search = {SEARCH_ARGUMENTS, n}; search.next_tile();)
        forces.add_tile(search.source, search.lanes);
    forces.kick(velocities, factor);
}

extern "C" __global__ void kick_listed(Index count, const Index* __restrict__ starts,
                                       const int* __restrict__ sources,
                                       const unsigned short* __restrict__ lanes, KICK_PARAMETERS) {
    FIND_ITEM;
    if (starts[n] == starts[n + 1]) return;
    Forces forces = {positions, law, per_reach, n};
    for (Index at = starts[n]; at < starts[n + 1]; ++at) forces.add_tile(sources[at], lanes[at]);
    forces.kick(velocities, factor);
}
