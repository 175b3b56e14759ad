// For the kernels on fixed-point positions: unsigned integers whose whole range spans the box.
// Variants: FIXED (that type) and SIGNED (its signed twin).
#ifdef FIXED

typedef long long Index;
typedef unsigned long long Bits;

// Declares this thread's number n, or returns if there is no work for it.
#define FIND_ITEM                                                 \
    const Index n = (Index)blockIdx.x * blockDim.x + threadIdx.x; \
    if (n >= count) return

// A position in 2^-32 boxes.
__device__ inline unsigned top_bits(FIXED position) { return position >> (8 * sizeof(FIXED) - 32); }

#endif
