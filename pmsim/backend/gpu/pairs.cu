// The pair force on blocks of four particles. This follows blocks.cuh and search.cuh.
// Each lane sums the force on one particle, from the four of each source. So every pair is computed
// from both sides, and needs no recoil. Variant: TERMS (of the polynomial for the mesh's share).

// One particle of the blocks' positions or velocities.
template <class T> struct Vector {
    T along[3];

    __device__ void read(const T* __restrict__ blocks, Index block, int seat) {
        FOR_EACH(axis, 3) along[axis] = blocks[BLOCK * block + SEATS * axis + seat];
    }
};

// The four particles of a source, as seen from one: their nearest images, or relative velocities.
struct Relative {
    REAL along[3][SEATS];

    template <class T>
    __device__ Relative(const T* __restrict__ blocks, Index source, const Vector<T>& own) {
        FOR_EACH(axis, 3) {
            const Row<T> row = row_of(blocks, source, axis);
            FOR_EACH(seat, SEATS) along[axis][seat] = with_sign(row.of[seat] - own.along[axis]);
        }
    }
    __device__ static REAL with_sign(FIXED difference) { return (REAL)(SIGNED)difference; }
    __device__ static REAL with_sign(REAL difference) { return difference; }

    __device__ REAL dot(const Relative& other, int seat) const {
        REAL sum = 0;
        FOR_EACH(axis, 3) sum += along[axis][seat] * other.along[axis][seat];
        return sum;
    }
};

// `law` holds the squared softening, the three terms of the core, and those of the mesh's share.
// `per_reach` takes a fixed-point length to units of the force's range.
#define KICK_PARAMETERS                                                                \
    const FIXED *__restrict__ positions, const REAL *__restrict__ law, REAL per_reach, \
        REAL factor, REAL *velocities
#define KICK_ARGUMENTS positions, law, per_reach, factor, velocities

// Sums the force on this lane's seat of one target after another, and kicks each in place.
struct Force {
    const FIXED* __restrict__ positions;
    REAL law[4 + TERMS], per_reach, factor;
    REAL* velocities;
    int seat = threadIdx.x % SEATS, target = -1;
    Vector<FIXED> own = {};
    REAL sums[3] = {};

    __device__ Force(const FIXED* blocks, const REAL* terms, REAL scale, REAL weight, REAL* kicked)
        : positions(blocks), per_reach(scale), factor(weight * scale), velocities(kicked) {
        FOR_EACH(n, 4 + TERMS) law[n] = terms[n];
    }

    __device__ REAL strength(REAL r2) const {
        REAL mesh = law[4];
        FOR_EACH(term, TERMS - 1) mesh = mesh * r2 + law[5 + term];
        const REAL per_r = rsqrt(r2), core = (law[1] * r2 + law[2]) * r2 + law[3];
        return (r2 < law[0] ? core : per_r * per_r * per_r) - mesh;
    }

    // Adds the pull of those particles of a tile's source that have a bit in `seats`.
    __device__ void add(int first_target, Tile tile, unsigned seats) {
        if (target != first_target + target_of(tile)) {
            kick();
            target = first_target + target_of(tile);
            own.read(positions, target, seat);
        }
        const Relative apart(positions, source_of(tile), own);
        FOR_EACH(other, SEATS) {
            const REAL r2 = apart.dot(apart, other) * (per_reach * per_reach);
            const REAL pull = strength(r2);
            if ((seats >> other & 1) && r2 < 1) {
                FOR_EACH(axis, 3) sums[axis] += pull * apart.along[axis][other];
            }
        }
    }

    __device__ void kick() {
        if (target < 0) return;
        FOR_EACH(axis, 3) {
            atomicAdd(velocities + (Index)BLOCK * target + SEATS * axis + seat, factor * sums[axis]);
            sums[axis] = 0;
        }
    }
};

// Adds the pull of each tile that the search finds: of the particles that `choice` names.
template <class Choice> struct AtOnce {
    Force force;
    Choice choice;

    __device__ void take(const Tile* tiles, int count) {
        const Lane lane;
        const Share share(count, lane.quad);
        for (int n = share.first; n < share.first + share.count; ++n)
            force.add(lane.first_target, tiles[n], choice.seats(tiles[n]));
    }
};

struct Everyone {
    const unsigned char* __restrict__ taken;
    __device__ unsigned seats(Tile tile) const { return taken[source_of(tile)]; }
};

// Kicks by all pairs within the force's range.
extern "C" __global__ void kick_pairs(Index count, TREE_PARAMETERS,
                                      const unsigned char* __restrict__ taken, KICK_PARAMETERS) {
    if (thread_index() >= count) return;
    AtOnce<Everyone> work = {{KICK_ARGUMENTS}, {taken}};
    Search<decltype(work)>{TREE_ARGUMENTS, work}.run();
    work.force.kick();
}

// The blocks as they were when the close pairs were chosen. Those are the pairs that come within
// a radius, whose square is `radius2`, in a drift by ticks * velocity.
#define PLAN_PARAMETERS                                                       \
    const FIXED *__restrict__ planned, const REAL *planned_velocities,        \
        const unsigned char *__restrict__ taken, REAL radius2, REAL ticks
#define PLAN_ARGUMENTS planned, planned_velocities, taken, radius2, ticks

// Chooses the particles of a tile's source that come close to this lane's seat of its target.
struct Approach {
    const FIXED* __restrict__ positions;
    const REAL* __restrict__ velocities;
    const unsigned char* __restrict__ taken;
    REAL radius2, ticks;
    Lane lane;
    int target = -1;
    Vector<FIXED> place = {};
    Vector<REAL> speed = {};
    unsigned wanted = 0;

    __device__ unsigned seats(Tile tile) {
        if (target != lane.first_target + target_of(tile)) {
            target = lane.first_target + target_of(tile);
            place.read(positions, target, lane.seat);
            speed.read(velocities, target, lane.seat);
            wanted = taken[target] >> lane.seat & 1 ? 15 : 0;
        }
        const int source = source_of(tile);
        const Relative apart(positions, source, place), speeds(velocities, source, speed);
        unsigned found = 0;
        FOR_EACH(other, SEATS) {
            const REAL closing = -ticks * apart.dot(speeds, other);
            const REAL length2 = ticks * ticks * speeds.dot(speeds, other), per_length = rsqrt(length2);
            // The share of the straight way at which the two are nearest. `fmax` ignores a NaN.
            const REAL share = fmin(fmax(closing * per_length * per_length, (REAL)0), (REAL)1);
            const REAL nearest2 = apart.dot(apart, other) + (share * length2 - 2 * closing) * share;
            if (nearest2 < radius2) found |= 1 << other;
        }
        const unsigned itself = source == target ? 1 << lane.seat : 0;
        return found & taken[source] & wanted & ~itself;
    }
};

// The consecutive tiles of the list that one warp found together.
struct alignas(16) Run {
    Index start;
    int first_target, tiles;
};

// The list has `room` tiles. The `pairs` of each have bit 4 i + j for the target's seat i and the
// source's j. `totals` counts the tiles and the runs, whether they fit or not.
struct List {
    Approach approach;
    Tile* listed;
    unsigned short* pairs;
    Run* runs;
    Index room, room_for_runs;
    Bits* totals;
    unsigned char* is_close;

    // Drops the tiles without a close pair, and lists the others as one run.
    __device__ void take(Tile* tiles, int count) {
        __shared__ unsigned short all_found[WARPS][QUADS * DEPTH];
        const Lane& lane = approach.lane;
        const Share share(count, lane.quad);
        unsigned short* found = all_found[lane.warp] + share.first;
        tiles += share.first;
        int kept = 0;
        for (int n = 0; QUADS * n < count; ++n) {
            const Tile tile = n < share.count ? tiles[n] : 0;
            unsigned bits = n < share.count ? approach.seats(tile) << SEATS * lane.seat : 0;
            bits |= __shfl_xor_sync(ALL_LANES, bits, 1);
            bits |= __shfl_xor_sync(ALL_LANES, bits, 2);
            __syncwarp();
            if (bits && lane.seat == 0) tiles[kept] = tile, found[kept] = bits;
            kept += bits != 0;
        }
        __syncwarp();
        const Index start = begin_run(kept);
        for (int n = lane.seat; n < kept; n += SEATS) {
            is_close[lane.first_target + target_of(tiles[n])] = is_close[source_of(tiles[n])] = 1;
            if (start + n < room) listed[start + n] = tiles[n], pairs[start + n] = found[n];
        }
    }

    // Notes a run with so many tiles from each quad. Returns the place of this quad's first.
    __device__ Index begin_run(int tiles) const {
        const Lane& lane = approach.lane;
        int up_to_here = tiles;
        for (int stride = SEATS; stride < WARP; stride *= 2) {
            const int earlier = __shfl_up_sync(ALL_LANES, up_to_here, stride);
            if (lane.number >= stride) up_to_here += earlier;
        }
        Index start = 0;
        if (lane.number == WARP - 1 && up_to_here) {
            start = atomicAdd(totals, (Bits)up_to_here);
            const Index run = atomicAdd(totals + 1, (Bits)1);
            if (run < room_for_runs) runs[run] = {start, lane.first_target, up_to_here};
        }
        return __shfl_sync(ALL_LANES, start, WARP - 1) + up_to_here - tiles;
    }
};

// Lists the close pairs, and marks the blocks that have any.
extern "C" __global__ void list_tiles(Index count, TREE_PARAMETERS, PLAN_PARAMETERS, Tile* tiles,
                                      unsigned short* pairs, Index* runs, Index room,
                                      Index room_for_runs, Bits* totals, unsigned char* is_close) {
    if (thread_index() >= count) return;
    List list = {{PLAN_ARGUMENTS}, tiles, pairs, (Run*)runs, room, room_for_runs, totals, is_close};
    Search<List>{TREE_ARGUMENTS, list}.run();
}

// Kicks by the listed pairs, with a warp for each run.
extern "C" __global__ void kick_listed(Index count, const Tile* __restrict__ tiles,
                                       const unsigned short* __restrict__ pairs,
                                       const Index* __restrict__ runs, KICK_PARAMETERS) {
    FIND_ITEM;
    const Lane lane;
    const Run run = ((const Run*)runs)[n / WARP];
    const Share share(run.tiles, lane.quad);
    tiles += run.start + share.first, pairs += run.start + share.first;
    Force force(KICK_ARGUMENTS);
    for (int tile = 0; tile < share.count; ++tile)
        force.add(run.first_target, tiles[tile], pairs[tile] >> SEATS * lane.seat);
    force.kick();
}

// Kicks by the same pairs if the list has no room for them, which takes a new search.
extern "C" __global__ void kick_unlisted(Index count, TREE_PARAMETERS, PLAN_PARAMETERS,
                                         KICK_PARAMETERS) {
    if (thread_index() >= count) return;
    AtOnce<Approach> work = {{KICK_ARGUMENTS}, {PLAN_ARGUMENTS}};
    Search<decltype(work)>{TREE_ARGUMENTS, work}.run();
    work.force.kick();
}
