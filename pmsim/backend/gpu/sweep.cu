// Solves Poisson's equation along x by two recursions (Hockney 1965), as cpu/sweep.py does. One
// thread takes each real or imaginary part of a mode, so that reads are coalesced. The running sums
// are in double precision.
//
// Variant: REAL.

const int SWEEP_GHOSTS = 2;
const int AHEAD = 8;  // planes that a thread reads at once, since one read cannot fill the bus

// One thread's part of every plane, and the coefficients of its mode.
struct Column {
    REAL* modes;
    const REAL* ghosts;
    Index stride, planes, y, z;
    double kappa2, r;

    __device__ Column(Index n, Index count, Index width, Index planes_here, REAL* all_modes,
                      const REAL* all_ghosts, const double* squares)
        : modes(all_modes + n), ghosts(all_ghosts + n), stride(count), planes(planes_here) {
        y = n / width;
        z = (n - y * width) / 2;
        kappa2 = y + z ? squares[y] + squares[z] : 1;  // the mean is solved apart
        const double beta = 1 - kappa2 / 12;
        r = 2 * beta / (2 * beta + kappa2 + sqrt(kappa2 * (4 * beta + kappa2)));
    }

    __device__ REAL at(Index x) const {
        const Index in_ghosts = x < 0 ? x + SWEEP_GHOSTS : x - planes + SWEEP_GHOSTS;
        return *(x >= 0 && x < planes ? modes + x * stride : ghosts + in_ghosts * stride);
    }

    // sum = r * sum + the tapered plane, over `length` planes from `x` on in steps of `way`.
    __device__ double advance(double sum, Index x, Index way, Index length, REAL middle, REAL near,
                              REAL far, bool keeps) const {
        REAL a = at(x - 2 * way), b = at(x - way), c = at(x), d = at(x + way);
        for (; length > 0; length -= AHEAD, x += AHEAD * way) {
            REAL e[AHEAD];
            FOR_EACH(n, AHEAD) e[n] = n < length ? at(x + (n + 2) * way) : 0;
            FOR_EACH(n, AHEAD) {
                if (n >= length) break;
                sum = r * sum + (middle * c + near * (b + d) + far * (a + e[n]));
                if (keeps) modes[(x + n * way) * stride] = sum;
                a = b, b = c, c = d, d = e[n];
            }
        }
        return sum;
    }
};

#define FIND_COLUMN \
    FIND_ITEM;      \
    const Column column(n, count, width, planes, modes, ghosts, squares)

// `cutoff` is the logarithm of the share that is negligible.
extern "C" __global__ void boundary_terms(Index count, Index width, Index planes, REAL* modes,
                                          const REAL* ghosts, const double* squares, REAL middle, REAL near,
                                          REAL far, double cutoff, REAL* out) {
    FIND_COLUMN;
    const Index reach = (Index)(cutoff / log(fmax(column.r, 1e-3))) + 1;
    const Index depth = reach < planes ? reach : planes;
    out[n] = column.advance(0, planes - depth, 1, depth, middle, near, far, false);
    out[count + n] = column.advance(0, depth - 1, -1, depth, middle, near, far, false);
}

// With u[x] = sigma[x] + r u[x-1] and w[x] = u[x] + r w[x+1], the potential is w under the
// stencil (1, 10, 1)/12.
extern "C" __global__ void sweep(Index count, Index width, Index planes, REAL* modes,
                                 const REAL* ghosts, const double* squares, REAL middle, REAL near,
                                 REAL far, const double* factors, Index size, double scale,
                                 const REAL* arriving) {
    FIND_COLUMN;
    const double r = column.r;
    const double periods = 1 / (1 - exp(size * log(fmax(r, 1e-300))));
    const double taper = scale * factors[column.y] * factors[column.z];
    const double gain = taper * (1 - r) * (1 - r) / (12 * column.kappa2);
    const double below = periods * arriving[n];
    const double last = column.advance(below, 0, 1, planes, middle, near, far, true);
    double before = (r * last + periods * arriving[count + n]) / (1 - r * r);
    double here = last + r * before;
    for (Index top = planes - 1; top >= 0; top -= AHEAD) {
        REAL u[AHEAD];
        FOR_EACH(m, AHEAD) u[m] = m < top ? column.modes[(top - m - 1) * count] : 0;
        FOR_EACH(m, AHEAD) {
            if (m > top) break;
            const double w = (m < top ? u[m] : below) + r * here;
            column.modes[(top - m) * count] = gain * (w + 10 * here + before);
            before = here;
            here = w;
        }
    }
}
