// Lets g++ compile CUDA kernels, and runs their grid one thread after another.
#include <cmath>
#include <cstring>
#include <string>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
using std::isfinite;

template <class T> T rsqrt(T x) { return 1 / std::sqrt(x); }

struct Dim { unsigned x; };
static thread_local Dim blockIdx, blockDim, threadIdx;

template <class T> T atomicAdd(T* address, T value) {
    const T old = *address;
    *address += value;
    return old;
}

// Each thread is a warp of its own. The emulator has real ones.
const int warpSize = 1;
template <class T> T __shfl_sync(unsigned, T value, int) { return value; }
template <class T> T __shfl_up_sync(unsigned, T value, int) { return value; }
inline unsigned __ballot_sync(unsigned, bool vote) { return vote; }
#define __clz __builtin_clz
#define __ffs __builtin_ffs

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

// Backwards, because nothing may depend on the order of threads.
template <class... Args, size_t... N>
void run(void (*kernel)(Args...), unsigned blocks, unsigned threads, void** values,
         std::index_sequence<N...>) {
    blockDim.x = threads;
    for (blockIdx.x = blocks; blockIdx.x-- > 0;)
        for (threadIdx.x = threads; threadIdx.x-- > 0;) kernel(*static_cast<Args*>(values[N])...);
}

template <class... Args>
void run(void (*kernel)(Args...), unsigned blocks, unsigned threads, void** values) {
    run(kernel, blocks, threads, values, std::index_sequence_for<Args...>());
}

#define EXPORT(kernel)                                                           \
    extern "C" const char* kernel##_parameters() { return parameters(kernel); } \
    extern "C" void kernel##_launch(unsigned blocks, unsigned threads, void** values) { \
        run(kernel, blocks, threads, values);                                    \
    }
