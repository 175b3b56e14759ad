// Kernels that follow a list of indices, with a thread for each.
// Variants: KEY (the type of the indices), and ITEM (that of the values).

extern "C" __global__ void take(Index count, const KEY* __restrict__ index,
                                const ITEM* __restrict__ values, ITEM* out) {
    FIND_ITEM;
    out[n] = values[index[n]];
}

extern "C" __global__ void put(Index count, const KEY* __restrict__ index,
                               const ITEM* __restrict__ values, ITEM* out) {
    FIND_ITEM;
    out[index[n]] = values[n];
}

extern "C" __global__ void count_at(Index count, const KEY* __restrict__ index, Bits* counts) {
    FIND_ITEM;
    atomicAdd(counts + index[n], (Bits)1);
}

extern "C" __global__ void sum_at(Index count, const KEY* __restrict__ index,
                                  const ITEM* __restrict__ values, double* sums) {
    FIND_ITEM;
    atomicAdd(sums + index[n], (double)values[n]);
}

extern "C" __global__ void least_at(Index count, const KEY* __restrict__ index,
                                    const ITEM* __restrict__ values, Index* least) {
    FIND_ITEM;
    atomicMin(least + index[n], (Index)values[n]);
}
