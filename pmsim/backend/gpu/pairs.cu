// Sums the short-range force with the cluster-pair algorithm of Pall & Hess (2013). Each lane sums
// the force on one particle, from the four particles of each source cluster. So every pair is
// computed from both sides, and needs no recoil.
//
// This file is compiled after clusters.cuh and search.cuh. Variant: TERMS (of the polynomial for
// the mesh's share).

// One particle of the clusters' positions or velocities.
template <class T> struct Vector {
    T along[3];

    __device__ void read(const T* __restrict__ clusters, Index cluster, int slot) {
        FOR_EACH(axis, 3) along[axis] = clusters[CLUSTER * cluster + SLOTS * axis + slot];
    }
};

// The four particles of a source, as seen from one: their nearest images, or relative velocities.
struct Relative {
    REAL along[3][SLOTS];

    template <class T>
    __device__ Relative(const T* __restrict__ clusters, Index source, const Vector<T>& own) {
        FOR_EACH(axis, 3) {
            const Row<T> row = row_of(clusters, source, axis);
            FOR_EACH(slot, SLOTS) along[axis][slot] = with_sign(row.of[slot] - own.along[axis]);
        }
    }
    __device__ static REAL with_sign(FIXED difference) { return (REAL)(SIGNED)difference; }
    __device__ static REAL with_sign(REAL difference) { return difference; }

    __device__ REAL dot(const Relative& other, int slot) const {
        REAL sum = 0;
        FOR_EACH(axis, 3) sum += along[axis][slot] * other.along[axis][slot];
        return sum;
    }
};

// `law` holds the squared softening, the three terms of the core, and those of the mesh's share.
// `per_cutoff` takes a fixed-point length to units of the force's cutoff.
#define KICK_PARAMETERS                                                                \
    const FIXED *__restrict__ positions, const REAL *__restrict__ law, REAL per_cutoff, \
        REAL factor, REAL *velocities
#define KICK_ARGUMENTS positions, law, per_cutoff, factor, velocities

// Sums the force on this lane's slot of one target after another, and kicks each in place.
struct Force {
    const FIXED* __restrict__ positions;
    REAL law[4 + TERMS], per_cutoff, factor;
    REAL* velocities;
    int slot = threadIdx.x % SLOTS, target = -1;
    Vector<FIXED> own = {};
    REAL sums[3] = {};

    __device__ Force(const FIXED* clusters, const REAL* terms, REAL scale, REAL weight, REAL* kicked)
        : positions(clusters), per_cutoff(scale), factor(weight * scale), velocities(kicked) {
        FOR_EACH(n, 4 + TERMS) law[n] = terms[n];
    }

    __device__ REAL strength(REAL r2) const {
        REAL mesh = law[4];
        FOR_EACH(term, TERMS - 1) mesh = mesh * r2 + law[5 + term];
        const REAL per_r = rsqrt(r2), core = (law[1] * r2 + law[2]) * r2 + law[3];
        return (r2 < law[0] ? core : per_r * per_r * per_r) - mesh;
    }

    // Adds the pull of those particles of a cluster pair's source that have a bit in `slots`.
    __device__ void add(int first_target, ClusterPair pair, unsigned slots) {
        if (target != first_target + target_of(pair)) {
            kick();
            target = first_target + target_of(pair);
            own.read(positions, target, slot);
        }
        const Relative apart(positions, source_of(pair), own);
        FOR_EACH(other, SLOTS) {
            const REAL r2 = apart.dot(apart, other) * (per_cutoff * per_cutoff);
            const REAL pull = strength(r2);
            if ((slots >> other & 1) && r2 < 1) {
                FOR_EACH(axis, 3) sums[axis] += pull * apart.along[axis][other];
            }
        }
    }

    __device__ void kick() {
        if (target < 0) return;
        FOR_EACH(axis, 3) {
            atomicAdd(velocities + (Index)CLUSTER * target + SLOTS * axis + slot, factor * sums[axis]);
            sums[axis] = 0;
        }
    }
};

// Adds the pull of each cluster pair that the search finds: of the particles that `choice` names.
template <class Choice> struct AtOnce {
    Force force;
    Choice choice;

    __device__ void take(const ClusterPair* pairs, int count) {
        const Lane lane;
        const Share share(count, lane.quad);
        for (int n = share.first; n < share.first + share.count; ++n)
            force.add(lane.first_target, pairs[n], choice.slots(pairs[n]));
    }
};

struct Everyone {
    const unsigned char* __restrict__ taken;
    __device__ unsigned slots(ClusterPair pair) const { return taken[source_of(pair)]; }
};

// Kicks by all pairs within the force's cutoff.
extern "C" __global__ void kick_pairs(Index count, TREE_PARAMETERS,
                                      const unsigned char* __restrict__ taken, KICK_PARAMETERS) {
    if (thread_index() >= count) return;
    AtOnce<Everyone> work = {{KICK_ARGUMENTS}, {taken}};
    Search<decltype(work)>{TREE_ARGUMENTS, work}.run();
    work.force.kick();
}

// The clusters as they were when the close pairs were chosen. Those are the pairs that come within
// a radius, whose square is `radius2`, in a drift by ticks * velocity.
#define PLAN_PARAMETERS                                                       \
    const FIXED *__restrict__ planned, const REAL *planned_velocities,        \
        const unsigned char *__restrict__ taken, REAL radius2, REAL ticks
#define PLAN_ARGUMENTS planned, planned_velocities, taken, radius2, ticks

// Chooses the particles of a cluster pair's source that come close to this lane's slot of its
// target.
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

    __device__ unsigned slots(ClusterPair pair) {
        if (target != lane.first_target + target_of(pair)) {
            target = lane.first_target + target_of(pair);
            place.read(positions, target, lane.slot);
            speed.read(velocities, target, lane.slot);
            wanted = taken[target] >> lane.slot & 1 ? 15 : 0;
        }
        const int source = source_of(pair);
        const Relative apart(positions, source, place), speeds(velocities, source, speed);
        unsigned found = 0;
        FOR_EACH(other, SLOTS) {
            const REAL closing = -ticks * apart.dot(speeds, other);
            const REAL length2 = ticks * ticks * speeds.dot(speeds, other), per_length = rsqrt(length2);
            // The share of the straight way at which the two are nearest. `fmax` ignores a NaN.
            const REAL share = fmin(fmax(closing * per_length * per_length, (REAL)0), (REAL)1);
            const REAL nearest2 = apart.dot(apart, other) + (share * length2 - 2 * closing) * share;
            if (nearest2 < radius2) found |= 1 << other;
        }
        const unsigned itself = source == target ? 1 << lane.slot : 0;
        return found & taken[source] & wanted & ~itself;
    }
};

// The consecutive cluster pairs of the list that one warp found together.
struct alignas(16) Run {
    Index start;
    int first_target, pairs;
};

// The list has `room` cluster pairs. The `masks` of each have bit 4 i + j for the target's slot i
// and the source's j. `totals` counts the cluster pairs and the runs, whether they fit or not.
struct List {
    Approach approach;
    ClusterPair* listed;
    unsigned short* masks;
    Run* runs;
    Index room, room_for_runs;
    Bits* totals;
    unsigned char* is_close;

    // Drops the cluster pairs without a close pair, and lists the others as one run.
    __device__ void take(ClusterPair* pairs, int count) {
        __shared__ unsigned short all_found[WARPS][QUADS * DEPTH];
        const Lane& lane = approach.lane;
        const Share share(count, lane.quad);
        unsigned short* found = all_found[lane.warp] + share.first;
        pairs += share.first;
        int kept = 0;
        for (int n = 0; QUADS * n < count; ++n) {
            const ClusterPair pair = n < share.count ? pairs[n] : 0;
            unsigned bits = n < share.count ? approach.slots(pair) << SLOTS * lane.slot : 0;
            bits |= __shfl_xor_sync(ALL_LANES, bits, 1);
            bits |= __shfl_xor_sync(ALL_LANES, bits, 2);
            __syncwarp();
            if (bits && lane.slot == 0) pairs[kept] = pair, found[kept] = bits;
            kept += bits != 0;
        }
        __syncwarp();
        const Index start = begin_run(kept);
        for (int n = lane.slot; n < kept; n += SLOTS) {
            is_close[lane.first_target + target_of(pairs[n])] = is_close[source_of(pairs[n])] = 1;
            if (start + n < room) listed[start + n] = pairs[n], masks[start + n] = found[n];
        }
    }

    // Notes a run with so many cluster pairs from each quad. Returns the place of this quad's
    // first.
    __device__ Index begin_run(int pairs) const {
        const Lane& lane = approach.lane;
        int up_to_here = pairs;
        for (int stride = SLOTS; stride < WARP; stride *= 2) {
            const int earlier = __shfl_up_sync(ALL_LANES, up_to_here, stride);
            if (lane.number >= stride) up_to_here += earlier;
        }
        Index start = 0;
        if (lane.number == WARP - 1 && up_to_here) {
            start = atomicAdd(totals, (Bits)up_to_here);
            const Index run = atomicAdd(totals + 1, (Bits)1);
            if (run < room_for_runs) runs[run] = {start, lane.first_target, up_to_here};
        }
        return __shfl_sync(ALL_LANES, start, WARP - 1) + up_to_here - pairs;
    }
};

// Lists the close pairs, and marks the clusters that have any.
extern "C" __global__ void list_cluster_pairs(Index count, TREE_PARAMETERS, PLAN_PARAMETERS,
                                              ClusterPair* pairs, unsigned short* masks,
                                              Index* runs, Index room, Index room_for_runs,
                                              Bits* totals, unsigned char* is_close) {
    if (thread_index() >= count) return;
    List list = {{PLAN_ARGUMENTS}, pairs, masks, (Run*)runs, room, room_for_runs, totals, is_close};
    Search<List>{TREE_ARGUMENTS, list}.run();
}

// Kicks by the listed pairs, with a warp for each run.
extern "C" __global__ void kick_listed(Index count, const ClusterPair* __restrict__ pairs,
                                       const unsigned short* __restrict__ masks,
                                       const Index* __restrict__ runs, KICK_PARAMETERS) {
    FIND_ITEM;
    const Lane lane;
    const Run run = ((const Run*)runs)[n / WARP];
    const Share share(run.pairs, lane.quad);
    pairs += run.start + share.first, masks += run.start + share.first;
    Force force(KICK_ARGUMENTS);
    for (int pair = 0; pair < share.count; ++pair)
        force.add(run.first_target, pairs[pair], masks[pair] >> SLOTS * lane.slot);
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
