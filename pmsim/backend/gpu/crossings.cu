// Finds where the images of particles cross the observer's past light cone during one step, and in
// which pixels. The method is that of cpu/crossings.py. Variant: REAL.

const int ROUNDS = 3;  // of the search for a crossing; each gains a factor v/c

struct Point {
    double along[3];

    // Explicit fma gives a step's start the bits of the last one's end, so no image counts twice.
    __device__ double distance2() const {
        return fma(along[0], along[0], fma(along[1], along[1], along[2] * along[2]));
    }
};

// A parabola in the lag through both ends of the step, which is exact for a path D psi1 + D^2 psi2.
struct Path {
    double start[3], end[3], linear[3], quadratic[3];

    __device__ Point at(double lag, const double* shift) const {
        Point point;
        FOR_EACH(axis, 3) {
            const double moved = end[axis] + lag * (linear[axis] + lag * quadratic[axis]);
            point.along[axis] = (lag == 0 ? end[axis] : lag == 1 ? start[axis] : moved) + shift[axis];
        }
        return point;
    }
};

// One thread takes each image of the particles from `begin` on, whose fields have `stride` values
// on each axis. A crossing takes a column of `out` (9, count), and adds 1 to `found`.
extern "C" __global__ void find_crossings(
                                          Index count, Index begin, Index particles, const double* __restrict__ sites_x,
                                          const double* __restrict__ sites, Index side, const REAL* __restrict__ before,
                                          const REAL* __restrict__ after, const REAL* __restrict__ pi, Index stride,
                                          const double* __restrict__ shifts, double far, double near, const double* __restrict__ lags,
                                          Index cells, double interval, int* found, double* out) {
    const Index image = thread_index() < count ? thread_index() : 0;  // all must reach take_place
    const Index replica = quotient(image, particles), n = begin + image - replica * particles;
    const Index row = quotient(n, side), plane = quotient(row, side);
    const double site[] = {sites_x[plane], sites[row - plane * side], sites[n - row * side]};
    const double* shift = shifts + 3 * replica;
    Path path;
    FOR_EACH(axis, 3) {
        path.start[axis] = site[axis] + before[axis * stride + n];
        path.end[axis] = site[axis] + after[axis * stride + n];
        path.linear[axis] = -interval * pi[axis * stride + n];
        path.quadratic[axis] = path.start[axis] - path.end[axis] - path.linear[axis];
    }
    const bool crosses = thread_index() < count && path.at(lags[cells], shift).distance2() < far * far &&
                         path.at(0, shift).distance2() >= near * near;
    out += take_place(found, crosses ? 0 : -1);
    if (!crosses) return;

    // Go to the time at which the cone has the particle's distance, again and again.
    Point point;
    double lag = 0, distance;
    for (int round = 0; round <= ROUNDS; ++round) {
        point = path.at(lag, shift);
        distance = fmin(fmax(sqrt(point.distance2()), near), far);
        const double place = (distance - near) * (cells / (far - near));
        const Index cell = place < cells ? (Index)place : cells - 1;
        lag = lags[cell] + (place - cell) * (lags[cell + 1] - lags[cell]);
    }
    if (point.distance2() == 0) point.along[2] = 1;  // any direction will do
    FOR_EACH(axis, 3) {
        out[axis * count] = point.along[axis];
        out[(5 + axis) * count] = path.linear[axis] + 2 * lag * path.quadratic[axis];
    }
    out[3 * count] = distance;
    out[4 * count] = lag;
    out[8 * count] = n;
}

// The pixel of each direction, in HEALPix's RING order (Gorski et al. 2005). A pixel lies between
// two rising and two falling borders, whose numbers give its ring and its place on that.
extern "C" __global__ void sky_pixels(Index count, const double* __restrict__ x,
                                      const double* __restrict__ y, const double* __restrict__ z,
                                      Index nside, Index* pixels) {
    FIND_ITEM;
    const double across2 = x[n] * x[n] + y[n] * y[n], length2 = across2 + z[n] * z[n];
    const double height = z[n] / sqrt(length2);
    double quarters = atan2(y[n], x[n]) * 0.6366197723675814;  // of a turn: that is 2 / pi
    if (quarters < 0) quarters = quarters + 4 < 4 ? quarters + 4 : 0;
    if (fabs(height) <= 2.0 / 3) {
        const double middle = nside * (quarters + 0.5), lean = 0.75 * nside * height;
        const Index rising = (Index)(middle - lean), falling = (Index)(middle + lean);
        const Index ring = nside + rising - falling;  // counted from the first of the belt
        const Index place = (rising + falling + 7 * nside + 1 + (ring & 1)) / 2 % (4 * nside);
        pixels[n] = 2 * nside * (nside - 1) + 4 * nside * ring + place;
    } else {
        const double from_pole = nside * sqrt(3 * across2 / length2 / (1 + fabs(height)));
        const double share = quarters - floor(quarters);
        const Index ring = (Index)(share * from_pole) + (Index)((1 - share) * from_pole) + 1;
        const Index first = height > 0 ? 2 * ring * (ring - 1) : 12 * nside * nside - 2 * ring * (ring + 1);
        pixels[n] = first + (Index)(quarters * ring);
    }
}
