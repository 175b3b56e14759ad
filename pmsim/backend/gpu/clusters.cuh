// Clusters of four neighbouring particles (Pall & Hess 2013), and the tree of their bounding boxes.
// A cluster holds x of its four slots, then y, then z.
//
// Variants: FIXED, SIGNED and REAL.

const int SLOTS = 4, CLUSTER = 3 * SLOTS;
const int FAN = WARP;  // children of a box, which a warp tests at once

// One coordinate of a cluster's four particles, which a single instruction can read.
template <class T> struct alignas(16) Row {
    T of[SLOTS];
};

template <class T>
__device__ inline Row<T> row_of(const T* __restrict__ clusters, Index cluster, int axis) {
    return ((const Row<T>*)clusters)[3 * cluster + axis];
}

// A bounding box, in 2^-32 of the periodic box.
struct alignas(8) Box {
    unsigned centre[3];
    float half_width[3];

    __device__ float gap2(const Box& other) const {
        float sum = 0;
        FOR_EACH(axis, 3) {
            const float apart = fabsf((float)(int)(other.centre[axis] - centre[axis]));
            const float gap = fmaxf(apart - other.half_width[axis] - half_width[axis], 0);
            sum += gap * gap;
        }
        return sum;
    }
};

// An interval on one axis, as its least and greatest way from an origin.
struct Span {
    unsigned origin;
    float low, high;

    __device__ void cover(unsigned point, float below, float above) {
        const float way = (float)(int)(point - origin);
        low = fminf(low, way + below);
        high = fmaxf(high, way + above);
    }
    __device__ void cover(const Box& box, int axis) {
        cover(box.centre[axis], -box.half_width[axis], box.half_width[axis]);
    }
    // Widens it to cover the spans of the lanes whose numbers differ by `stride` and its multiples.
    __device__ void join_lanes(int stride) {
        for (; stride < WARP; stride *= 2) {
            low = fminf(low, __shfl_xor_sync(ALL_LANES, low, stride));
            high = fmaxf(high, __shfl_xor_sync(ALL_LANES, high, stride));
        }
    }
    __device__ void put(Box& box, int axis) const {
        box.centre[axis] = origin + (unsigned)(Index)((low + high) / 2);
        box.half_width[axis] = (high - low) / 2;
    }
};

// The box around those of a warp's lanes. Each `stride` neighbouring lanes hold the same one.
__device__ inline Box around_lanes(const Box& own, int stride) {
    Box whole;
    FOR_EACH(axis, 3) {
        Span span = {__shfl_sync(ALL_LANES, own.centre[axis], 0), 0, 0};
        span.cover(own, axis);
        span.join_lanes(stride);
        span.put(whole, axis);
    }
    return whole;
}

