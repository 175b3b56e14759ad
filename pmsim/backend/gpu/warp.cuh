// Put before every file of kernels.

// Takes one place from the cursor of `key`, or none if that is negative. The whole warp must call.
// Neighbouring threads mostly have the same key, so each run of them makes one atomic addition.
template <class Count> __device__ inline Count take_place(Count* cursors, int key) {
    const unsigned all = 0xffffffff;
    const int lane = threadIdx.x % warpSize;
    const int before = __shfl_up_sync(all, key, 1);
    const unsigned heads = __ballot_sync(all, lane == 0 || key != before);
    const unsigned up_to_here = all >> (31 - lane);
    const int head = 31 - __clz(heads & up_to_here);
    const int end = heads & ~up_to_here ? __ffs(heads & ~up_to_here) - 1 : warpSize;
    Count first = 0;
    if (lane == head && key >= 0) first = atomicAdd(cursors + key, (Count)(end - head));
    return __shfl_sync(all, first, head) + (lane - head);
}

