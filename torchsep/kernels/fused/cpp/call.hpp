// What the door hands to a kernel, and what a kernel may use. Nothing here depends on the instruction set.
#pragma once

#include <algorithm>
#include <cfloat>
#include <cmath>
#include <complex>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <memory>
#include <mutex>
#include <new>
#include <stdexcept>
#include <type_traits>
#include <utility>
#include <vector>

namespace torchsep {

using Index = std::ptrdiff_t;

// Contiguous float32. An input with one item serves every item of the batch.
struct Array {
    float* data = nullptr;
    Index stride = 0;

    float* operator[](Index item) const { return data ? data + item * stride : nullptr; }
};

struct Call {
    std::vector<Array> arrays;
    std::vector<double> numbers;
    Index sizes[26] = {};
    int threads = 1;

    Index size(char axis) const { return sizes[axis - 'a']; }
};

// A signature names each array with a letter or digit for each axis, then each number: "power[btf] >sum[bt] floor".
// `>` marks an output, and `?` an array that may be None. Axes of one letter must agree; `b` is the batch.
struct Kernel {
    const char* name;
    const char* signature;
    void (*run)(const Call&);
};

inline void require(bool holds, const char* otherwise) {
    if (!holds) throw std::invalid_argument(otherwise);
}

inline Index whole_number(double value, const char* otherwise) {
    require(value >= 1 && value <= 1 << 24 && value == std::floor(value), otherwise);
    return static_cast<Index>(value);
}

constexpr Index pieces(Index count, Index size) { return (count + size - 1) / size; }

// Uninitialised floats, aligned for any vector.
class Buffer {
public:
    explicit Buffer(Index count) : data_(static_cast<float*>(::operator new(count * sizeof(float), ALIGNMENT))) {}
    Buffer(Index count, float value) : Buffer(count) { std::fill_n(data_, count, value); }
    Buffer(const Buffer&) = delete;
    ~Buffer() { ::operator delete(data_, ALIGNMENT); }
    operator float*() const { return data_; }

private:
    static constexpr std::align_val_t ALIGNMENT{64};
    float* data_;
};

void run_tasks(Index count, int threads, void (*task)(const void*, Index), const void* context);

// Tasks never depend on the number of threads, and so neither do results.
template <class Task>
void parallel_for(const Call& call, Index count, const Task& task) {
    run_tasks(
        count, call.threads, [](const void* erased, Index index) { (*static_cast<const Task*>(erased))(index); },
        &task);
}

// The same constants as in the torch forms.
constexpr float FLOOR = 1e-9f, MIN_FACTOR = 1e-12f, ROUNDING = 100 * FLT_EPSILON;
constexpr float LOG_PI = 1.14472988585f, ROOT_2 = 1.41421356237f;
constexpr int MAX_SOURCES = 16;

}  // namespace torchsep
