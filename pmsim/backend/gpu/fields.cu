// Kernels that stream through whole arrays: one thread for each element, the last axis fastest.
// Variants: REAL, and ITEM (REAL or Complex, for copies).

struct alignas(2 * sizeof(REAL)) Complex {
    REAL re, im;
};

__device__ inline Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

// Declares this thread's element n = (i * rows + j) * depth + k, or returns if there is none.
#define FIND_ELEMENT                                              \
    FIND_ITEM;                                                    \
    const Index line = quotient(n, depth), k = n - line * depth; \
    const Index i = quotient(line, rows), j = line - i * rows

extern "C" __global__ void drift(Index count, REAL* __restrict__ psi, REAL* __restrict__ pi,
                                 REAL interval, REAL damping, int* broken) {
    FIND_ITEM;
    const REAL moved = psi[n] + interval * pi[n];
    psi[n] = moved;
    if (damping != 1) pi[n] *= damping;
    if (!isfinite(moved)) *broken = 1;
}

// The planes wrap in y and z. `below` and `above` are those that lie beside them in x.
extern "C" __global__ void add_second_differences(Index count, Index rows, Index depth,
                                                  const REAL* __restrict__ values,
                                                  const REAL* __restrict__ below,
                                                  const REAL* __restrict__ above, REAL along_x,
                                                  REAL along_y, REAL along_z, REAL* out) {
    FIND_ELEMENT;
    const Index plane = rows * depth, within = n - i * plane;
    const REAL* own = values + n;
    const REAL x =
        (i ? own[-plane] : below[within]) + (n + plane < count ? own[plane] : above[within]);
    const REAL y = own[j ? -depth : plane - depth] + own[j + 1 < rows ? depth : depth - plane];
    const REAL z = own[k ? -1 : depth - 1] + own[k + 1 < depth ? 1 : 1 - depth];
    out[n] += along_x * (x - 2 * *own) + along_y * (y - 2 * *own) + along_z * (z - 2 * *own);
}

// Each of `count` threads sums every count-th of `size` products.
extern "C" __global__ void dot(Index count, Index size, const REAL* __restrict__ first,
                               const REAL* __restrict__ second, double* sums) {
    FIND_ITEM;
    double total = 0;
    for (Index m = n; m < size; m += count) total += first[m] * second[m];
    sums[n] = total;
}

// Packs and unpacks the blocks of a transpose.
extern "C" __global__ void copy_block(Index count, Index rows, Index depth,
                                      const ITEM* __restrict__ source, Index source_plane,
                                      Index source_row, ITEM* __restrict__ target,
                                      Index target_plane, Index target_row) {
    FIND_ELEMENT;
    target[i * target_plane + j * target_row + k] = source[i * source_plane + j * source_row + k];
}

// A separable filter: the sheet's shifts, gradients and windows.
extern "C" __global__ void multiply(Index count, Index rows, Index depth, Complex* __restrict__ modes,
                                    const Complex* __restrict__ x, const Complex* __restrict__ y,
                                    const Complex* __restrict__ z) {
    FIND_ELEMENT;
    modes[n] = modes[n] * (x[i] * y[j] * z[k]);
}

// The same, divided by k^2: Green's function.
extern "C" __global__ void green(Index count, Index rows, Index depth, Complex* __restrict__ modes,
                                 const Complex* __restrict__ x, const Complex* __restrict__ y,
                                 const Complex* __restrict__ z, const REAL* __restrict__ x2,
                                 const REAL* __restrict__ y2, const REAL* __restrict__ z2) {
    FIND_ELEMENT;
    const REAL k2 = x2[i] + y2[j] + z2[k], inverse = k2 > 0 ? 1 / k2 : 0;
    const Complex value = modes[n] * (x[i] * y[j] * z[k]);
    modes[n] = {value.re * inverse, value.im * inverse};
}

// `sums` has the shape (copies, 5, depth). Blocks take turns with the copies, to share out atomics.
extern "C" __global__ void bin_modes(Index count, Index rows, Index depth,
                                     const Complex* __restrict__ first,
                                     const Complex* __restrict__ second, Index first_row,
                                     Index size, Index axis, Index copies, double* sums) {
    FIND_ELEMENT;
    const Index y = first_row + j;
    const Index nx = 2 * i < size ? i : size - i, ny = 2 * y < size ? y : size - y;
    const double radius = sqrt((double)(nx * nx + ny * ny + k * k));
    const Index k_bin = (Index)radius;
    if (k_bin >= depth) return;
    const double weight = k == 0 || 2 * k == size ? 1 : 2;
    const Complex a = first[n], b = second[n];
    const double power = weight * (a.re * b.re + a.im * b.im);
    const double mu = (axis == 0 ? nx : axis == 1 ? ny : k) / fmax(radius, 1.0), mu2 = mu * mu;
    sums += blockIdx.x % copies * 5 * depth + k_bin;
    atomicAdd(sums, weight);
    atomicAdd(sums + depth, weight * radius);
    atomicAdd(sums + 2 * depth, power);
    atomicAdd(sums + 3 * depth, power * mu2);
    atomicAdd(sums + 4 * depth, power * mu2 * mu2);
}
