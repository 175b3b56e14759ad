// Types and macros for all kernels. This file is compiled before each of the others.

typedef long long Index;
typedef unsigned long long Bits;

[[maybe_unused]] const int WARP = 32;  // threads that work in step. Each is one lane
[[maybe_unused]] const unsigned ALL_LANES = 0xffffffff;  // of those that have not returned

#define FOR_EACH(n, count) _Pragma("unroll") for (int n = 0; n < count; ++n)

__device__ inline Index thread_index() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }

// Declares this thread's number n, or returns if there is no work for it.
#define FIND_ITEM                   \
    const Index n = thread_index(); \
    if (n >= count) return

// The quotient of two numbers that are not negative. Dividing 64 bits takes four times as long.
__device__ inline Index quotient(Index n, Index by) {
    return (n | by) >> 32 ? n / by : (unsigned)n / (unsigned)by;
}

// Takes one place from the cursor of `key`, or none if that is negative. The whole warp must call.
// Neighbouring threads mostly have the same key, so each run of them makes one atomic addition.
template <class Count> __device__ inline Count take_place(Count* cursors, int key) {
    const int lane = threadIdx.x % WARP;
    const int before = __shfl_up_sync(ALL_LANES, key, 1);
    const unsigned heads = __ballot_sync(ALL_LANES, lane == 0 || key != before);
    const unsigned up_to_here = ALL_LANES >> (WARP - 1 - lane);
    const int head = WARP - 1 - __clz(heads & up_to_here);
    const int end = heads & ~up_to_here ? __ffs(heads & ~up_to_here) - 1 : WARP;
    Count first = 0;
    if (lane == head && key >= 0) first = atomicAdd(cursors + key, (Count)(end - head));
    return __shfl_sync(ALL_LANES, first, head) + (lane - head);
}

// For the kernels on fixed-point positions: unsigned integers whose whole range spans the box.
// Variants: FIXED (that type) and SIGNED (its signed twin).
#ifdef FIXED

// A position in 2^-32 boxes.
__device__ inline unsigned top_bits(FIXED position) { return position >> (8 * sizeof(FIXED) - 32); }

__device__ inline Index cell_of(FIXED position, Index cells) {
    return top_bits(position) * cells >> 32;
}

#endif
