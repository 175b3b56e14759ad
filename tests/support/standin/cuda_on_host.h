// Lets g++ compile CUDA kernels, and runs their grid one warp after another.
#include <ucontext.h>

#include <cmath>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)
#define __clz __builtin_clz
#define __ffs __builtin_ffs
#define __popc __builtin_popcount
using std::fmax, std::fmin, std::isfinite;

template <class T> T rsqrt(T x) { return 1 / std::sqrt(x); }
inline unsigned __float_as_uint(float x) { unsigned bits; return memcpy(&bits, &x, 4), bits; }
inline float __uint_as_float(unsigned bits) { float x; return memcpy(&x, &bits, 4), x; }

struct Dim { unsigned x, y, z; };
static Dim blockIdx, blockDim, threadIdx;

template <class T> T atomicAdd(T* address, T value) { return std::exchange(*address, *address + value); }
template <class T> T atomicMin(T* address, T value) {
    return std::exchange(*address, std::min(*address, value));
}
template <class T> T atomicCAS(T* address, T expected, T value) {
    return std::exchange(*address, *address == expected ? value : *address);
}

// A lane that must wait for its warp keeps a stack of its own, and the next lane takes another.
// Each runs alone until it waits, so a missing __syncwarp shows.
namespace warp {
const int LANE_COUNT = 32, STACK_BYTES = 1 << 17;
struct Fibre { void* jump[5]; bool is_made, is_waiting; };
static Fibre fibres[LANE_COUNT], scheduler, *current;
static unsigned long long offers[LANE_COUNT], seen[LANE_COUNT];
static int first_thread, unstarted, lane;
static std::function<void()> kernel;

[[gnu::noinline]] static void jump_to(Fibre* to) { __builtin_longjmp(to->jump, 1); }
[[gnu::noinline]] static void leave(Fibre* from, Fibre* to) {
    if (!__builtin_setjmp(from->jump)) jump_to(to);
}

// Backwards, because nothing may depend on the order of threads.
static void take_lanes() {
    for (;; leave(current, &scheduler))
        while (unstarted) {
            const unsigned n = first_thread + (lane = --unstarted), row = n / blockDim.x;
            threadIdx = {n % blockDim.x, row % blockDim.y, row / blockDim.y};
            kernel();
        }
}

[[gnu::noinline]] static void make_fibre() {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {malloc(STACK_BYTES), 0, STACK_BYTES};
    makecontext(&context, take_lanes, 0);
    if (!__builtin_setjmp(scheduler.jump)) setcontext(&context);
}

static void resume(Fibre* fibre) {
    current = fibre;
    std::exchange(fibre->is_made, true) ? leave(&scheduler, fibre) : make_fibre();
}

static void run(int first, int lanes) {
    first_thread = first, unstarted = lanes;
    int used = 0;
    while (unstarted) resume(fibres + used++);
    for (bool any = fibres->is_waiting; std::exchange(any, false);) {
        memcpy(seen, offers, sizeof seen);
        memset(offers, 0, sizeof offers);
        for (Fibre* fibre = fibres; fibre < fibres + used; ++fibre)
            if (fibre->is_waiting) resume(fibre), any |= fibre->is_waiting;
    }
}

// Shows a value to the other lanes, and returns once all that still run have shown theirs.
template <class T> void meet(T value) {
    const int own = lane;
    const Dim thread = threadIdx;
    memcpy(offers + own, &value, sizeof value);
    current->is_waiting = true;
    leave(current, &scheduler);
    current->is_waiting = false, lane = own, threadIdx = thread;
}
}  // namespace warp

template <class T> T __shfl_sync(unsigned, T value, int source) {
    warp::meet(value);
    return memcpy(&value, warp::seen + source, sizeof value), value;
}
template <class T> T __shfl_up_sync(unsigned mask, T value, int by) {
    return __shfl_sync(mask, value, warp::lane < by ? warp::lane : warp::lane - by);
}
template <class T> T __shfl_xor_sync(unsigned mask, T value, int bits) {
    return __shfl_sync(mask, value, warp::lane ^ bits);
}
static unsigned __ballot_sync(unsigned, bool vote) {
    warp::meet(vote);
    static unsigned votes;  // the first lane to go on counts them, and spoils its source as a sign
    if (warp::seen[0] < 2) {
        votes = 0;
        for (int lane = 0; lane < warp::LANE_COUNT; ++lane) votes |= warp::seen[lane] << lane;
        warp::seen[0] = 2;
    }
    return votes;
}
static bool __any_sync(unsigned mask, bool vote) { return __ballot_sync(mask, vote); }
static void __syncwarp() { warp::meet(0); }

// A type as NumPy spells it, such as "f4", after a "*" for a pointer.
template <class T> std::string spelling() {
    if constexpr (std::is_pointer_v<T>)
        return "*" + spelling<std::remove_cv_t<std::remove_pointer_t<T>>>();
    else
        return (std::is_class_v<T> ? "c" : std::is_floating_point_v<T> ? "f"
                : std::is_signed_v<T> ? "i" : "u") + std::to_string(sizeof(T));
}

template <class... Args> const char* parameters(void (*)(Args...)) {
    static const std::string all = ((spelling<Args>() + " ") + ...);
    return all.c_str();
}

template <class... Args, size_t... N>
void run(void (*kernel)(Args...), Dim grid, Dim block, void** values, std::index_sequence<N...>) {
    warp::kernel = [=] { kernel(*static_cast<Args*>(values[N])...); };
    blockDim = block;
    const int threads = block.x * block.y * block.z;
    for (blockIdx.z = grid.z; blockIdx.z-- > 0;)
        for (blockIdx.y = grid.y; blockIdx.y-- > 0;)
            for (blockIdx.x = grid.x; blockIdx.x-- > 0;)
                for (int first = 0; first < threads; first += warp::LANE_COUNT)
                    warp::run(first, std::min(threads - first, warp::LANE_COUNT));
}

template <class... Args> void run(void (*kernel)(Args...), const Dim* shapes, void** values) {
    run(kernel, shapes[0], shapes[1], values, std::index_sequence_for<Args...>());
}

#define EXPORT(kernel)                                                           \
    extern "C" const char* kernel##_parameters() { return parameters(kernel); } \
    extern "C" void kernel##_launch(const Dim* shapes, void** values) { run(kernel, shapes, values); }
