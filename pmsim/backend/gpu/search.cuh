// Finds the cluster pairs within the cutoff (Pall & Hess 2013), in a bounding volume hierarchy.
// This file is compiled after clusters.cuh.
//
// A warp takes eight consecutive clusters as its targets. Four neighbouring lanes are a quad, and
// stand for the four slots of a target. The warp walks the tree once for all its targets, and each
// quad queues the sources that are near one of them. When a queue fills, the cluster pairs of all
// are dealt out evenly, so that no quad waits for another.

const int QUADS = WARP / SLOTS;
const int WARPS = 2;        // in a thread block, as in pairs.py: few, since their work differs so much
const int DEPTH = 64;       // of a queue
const int TREE_LEVELS = 6;  // as in pairs.py

// A cluster pair is its source's number, under three bits for its target among the warp's.
typedef unsigned ClusterPair;
const int SOURCE_BITS = 29;

__device__ inline int source_of(ClusterPair pair) { return pair & ((1 << SOURCE_BITS) - 1); }
__device__ inline int target_of(ClusterPair pair) { return pair >> SOURCE_BITS; }

struct Lane {
    int number = threadIdx.x % WARP, quad = number / SLOTS, slot = number % SLOTS;
    int warp = threadIdx.x / WARP;
    int first_target = thread_index() / WARP * QUADS;

    // How many lanes before this one have a bit in a ballot.
    __device__ int place_in(unsigned ballot) const { return __popc(ballot & ((1u << number) - 1)); }
};

// A quad's even share of some cluster pairs.
struct Share {
    int first, count;

    __device__ Share(int pairs, int quad) {
        const int each = (pairs + QUADS - 1) / QUADS;
        first = quad * each;
        count = pairs - first < each ? pairs - first : each;  // which is negative if none are left
    }
};

// The boxes lie level after level, with those of the `clusters` last. `cutoff2` is in their units.
#define TREE_PARAMETERS const unsigned *__restrict__ boxes, Index clusters, float cutoff2
#define TREE_ARGUMENTS (const Box*)boxes, (int)clusters, cutoff2

// Calls work.take(pairs, count) with the whole warp. Those cluster pairs are ordered by
// their targets.
template <class Work> struct Search {
    const Box* __restrict__ boxes;
    int clusters;
    float cutoff2;
    Work& work;
    Lane lane;
    Box own, whole;  // of this quad's target, and of all the warp's
    int queued = 0;

    __device__ void run() {
        const Box* leaves = boxes;
        FOR_EACH(above, TREE_LEVELS - 1) leaves += boxes_in(above + 1);
        own = leaves[lane.first_target + lane.quad];
        whole = around_lanes(own, SLOTS);
        open<TREE_LEVELS - 1>(boxes, 0);
        hand_on();
    }

    __device__ int boxes_in(int level) const { return ((clusters - 1) >> 5 * level) + 1; }

    // Tests a parent's children, which are in the `level` that begins at `first`.
    template <int level> __device__ void open(const Box* __restrict__ first, int parent) {
        const int child = FAN * parent + lane.number;
        const bool exists = child < boxes_in(level);
        const Box box = first[exists ? child : 0];
        unsigned near = __ballot_sync(ALL_LANES, exists && whole.gap2(box) < cutoff2);
        if constexpr (level == 0) {
            if (near) offer(near, child, box);
        } else {
            for (; near; near &= near - 1)
                open<level - 1>(first + boxes_in(level), FAN * parent + __ffs(near) - 1);
        }
    }

    // Each quad tests the clusters that are `near` the warp's targets, four at a time.
    __device__ void offer(unsigned near, int cluster, const Box& box) {
        __shared__ Box offered_boxes[WARPS][WARP];
        __shared__ int offered[WARPS][WARP];
        if (near >> lane.number & 1) {
            offered_boxes[lane.warp][lane.place_in(near)] = box;
            offered[lane.warp][lane.place_in(near)] = cluster;
        }
        __syncwarp();
        for (int first = 0, count = __popc(near); first < count; first += SLOTS) {
            const int place = first + lane.slot;
            const bool is_near = place < count && own.gap2(offered_boxes[lane.warp][place]) < cutoff2;
            const unsigned found = __ballot_sync(ALL_LANES, is_near) >> SLOTS * lane.quad & 15;
            const int end = queued + __popc(found & ((1 << lane.slot) - 1));
            if (is_near) queue(lane.quad)[end] = (ClusterPair)lane.quad << SOURCE_BITS | offered[lane.warp][place];
            queued += __popc(found);
        }
        __syncwarp();
        if (__any_sync(ALL_LANES, queued > DEPTH - WARP)) hand_on();
    }

    __device__ ClusterPair* queue(int quad) const {
        __shared__ ClusterPair queues[WARPS][QUADS * (DEPTH + 1)];  // the 1 spreads them over the banks
        return queues[lane.warp] + quad * (DEPTH + 1);
    }

    // Closes the gaps between the queues, and hands on their cluster pairs.
    __device__ void hand_on() {
        ClusterPair* pairs = queue(0);
        int total = __shfl_sync(ALL_LANES, queued, 0);
        for (int quad = 1; quad < QUADS; ++quad) {
            const int count = __shfl_sync(ALL_LANES, queued, SLOTS * quad);
            for (int n = lane.number; n - lane.number < count; n += WARP) {
                const ClusterPair pair = queue(quad)[n];
                __syncwarp();
                if (n < count) pairs[total + n] = pair;
            }
            total += count;
        }
        __syncwarp();
        work.take(pairs, total);
        __syncwarp();
        queued = 0;
    }
};

