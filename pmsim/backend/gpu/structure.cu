// Measures each halo from its members, with a warp for each halo. The centre comes from shrinking
// spheres (Power et al. 2003), as in cpu/structure.py.
//
// Variants: the constants of that method, from operands.py.

struct Triple {
    double along[3];
};

// A vector of each member of one halo.
struct Vectors {
    const float* __restrict__ of[3];

    __device__ double distance2(int n, const Triple& point) const {
        double sum = 0;
        FOR_EACH(axis, 3) sum += (of[axis][n] - point.along[axis]) * (of[axis][n] - point.along[axis]);
        return sum;
    }
};

template <class T, class Join> __device__ inline T over_lanes(T value, Join join) {
    for (int stride = 1; stride < WARP; stride *= 2)
        value = join(value, __shfl_xor_sync(ALL_LANES, value, stride));
    return value;
}

template <class T> __device__ inline T total(T value) {
    return over_lanes(value, [](T one, T other) { return one + other; });
}

#define FOR_MEMBERS(n) for (int n = threadIdx.x % WARP; n < members; n += WARP)

struct Sphere {
    Triple centre;
    double radius2;
};

struct Halo {
    Vectors x, v;
    const Index* __restrict__ ids;
    int members;

    // Sets the mean of a vector over the members within a sphere, and returns their number.
    __device__ int mean_within(const Vectors& values, const Sphere& sphere, Triple& mean) const {
        Triple sums = {};
        int count = 0;
        FOR_MEMBERS(n) {
            if (x.distance2(n, sphere.centre) > sphere.radius2) continue;
            FOR_EACH(axis, 3) sums.along[axis] += values.of[axis][n];
            ++count;
        }
        count = total(count);
        FOR_EACH(axis, 3) mean.along[axis] = total(sums.along[axis]) / count;
        return count;
    }

    __device__ Sphere inner_sphere(const Triple& mean) const {
        double farthest = 0;
        FOR_MEMBERS(n) farthest = fmax(farthest, x.distance2(n, mean));
        farthest = over_lanes(farthest, [](double one, double other) { return fmax(one, other); });
        Sphere sphere = {mean, farthest / SHRINKING}, next = {mean, farthest * SHRINKING};
        for (int turn = 0; turn < MOST_SHRINKS; ++turn) {
            Triple moved;
            const int count = mean_within(x, next, moved);
            if (count < FEWEST_INNER || count < members / 10) break;
            sphere = next;
            next = {moved, next.radius2 * SHRINKING};
        }
        return sphere;
    }

    // The squared distance within which so many members lie. Positive floats sort as their bits do.
    __device__ float radius2_of(int wanted, const Triple& centre) const {
        unsigned below = 0;
        for (unsigned bit = 1u << 30; bit; bit /= 2) {
            int count = 0;
            FOR_MEMBERS(n) count += __float_as_uint(x.distance2(n, centre)) < (below | bit);
            if (total(count) < wanted) below |= bit;
        }
        return __uint_as_float(below);
    }

    __device__ void most_bound(const Sphere& inner, const Triple& centre, const Triple& velocity,
                               Index* out) const {
        double in_space = 0, in_velocity = 0;
        FOR_MEMBERS(n) {
            if (x.distance2(n, inner.centre) > inner.radius2) continue;
            in_space += x.distance2(n, centre), in_velocity += v.distance2(n, velocity);
        }
        in_space = total(in_space) + 1e-30, in_velocity = total(in_velocity) + 1e-30;
        struct Bound {
            float energy;
            Index id;
            __device__ bool operator<(const Bound& other) const {
                return energy < other.energy || (energy == other.energy && id < other.id);
            }
        } last = {-1, 0};
        for (int place = 0; place < TRACERS; ++place) {
            Bound best = {__uint_as_float(0x7f800000), -1};  // infinity
            FOR_MEMBERS(n) {
                const double energy = x.distance2(n, centre) / in_space + v.distance2(n, velocity) / in_velocity;
                const Bound own = {(float)energy, ids[n]};
                if (last < own && own < best) best = own;
            }
            for (int stride = 1; stride < WARP; stride *= 2) {
                const Bound theirs = {__shfl_xor_sync(ALL_LANES, best.energy, stride),
                                      __shfl_xor_sync(ALL_LANES, best.id, stride)};
                if (theirs < best) best = theirs;
            }
            out[place] = (last = best).id;
        }
    }

    __device__ double covariance(const float* first, double first_mean, const float* second,
                                 double second_mean) const {
        double sum = 0;
        FOR_MEMBERS(n) sum += (first[n] - first_mean) * (second[n] - second_mean);
        return total(sum) / members;
    }
};

// The results are the arrays of Structure in operands.py. `radii` holds at first how many members
// each of its `radius_count` radii must hold. All lanes write the same values.
extern "C" __global__ void measure_structure(
                                             Index count, const int* __restrict__ starts, const float* __restrict__ offsets,
                                             const float* __restrict__ velocities, const Index* __restrict__ ids, Index stride,
                                             Index radius_count, double* centres, double* inner_velocities, double* radii, double* spins,
                                             double* inertia, double* dispersions, Index* tracers) {
    FIND_ITEM;
    const Index number = n / WARP, first = starts[number];
    const float *x = offsets + first, *v = velocities + first;
    const Halo halo = {{{x, x + stride, x + 2 * stride}}, {{v, v + stride, v + 2 * stride}},
                       ids + first, (int)(starts[number + 1] - first)};
    if (!halo.members) return;

    const Sphere all = {{}, 1e300};
    Triple mean, drift, centre, velocity;
    halo.mean_within(halo.x, all, mean);
    halo.mean_within(halo.v, all, drift);
    const auto of_x = [&](int one, int other) {
        return halo.covariance(halo.x.of[one], mean.along[one], halo.x.of[other], mean.along[other]);
    };
    const auto mixed = [&](int one, int other) {
        return halo.covariance(halo.x.of[one], mean.along[one], halo.v.of[other], drift.along[other]);
    };
    const Sphere inner = halo.inner_sphere(mean);
    halo.mean_within(halo.x, inner, centre);
    halo.mean_within(halo.v, inner, velocity);
    double variance = 0;
    FOR_EACH(axis, 3) {
        const int one = (axis + 1) % 3, other = (axis + 2) % 3;
        centres[3 * number + axis] = centre.along[axis];
        inner_velocities[3 * number + axis] = velocity.along[axis];
        spins[3 * number + axis] = mixed(one, other) - mixed(other, one);
        inertia[6 * number + axis] = of_x(axis, axis);
        inertia[6 * number + 3 + axis] = of_x(one, other);
        variance += halo.covariance(halo.v.of[axis], drift.along[axis], halo.v.of[axis], drift.along[axis]);
    }
    dispersions[number] = sqrt(variance / 3);
    radii += radius_count * number;
    for (int m = 0; m < radius_count; ++m) radii[m] = sqrtf(halo.radius2_of((int)radii[m], centre));
    halo.most_bound(inner, centre, velocity, tracers + TRACERS * number);
}
