// What the door hands to a kernel, and what a kernel may use. Nothing here depends on the instruction set.
#pragma once

#include <algorithm>
#include <cfloat>
#include <cmath>
#include <complex>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <mutex>
#include <new>
#include <stdexcept>
#include <type_traits>
#include <utility>
#include <vector>

namespace torchsep {

using Index = std::ptrdiff_t;

// Contiguous. An input with one item serves every item of the batch.
template <class Real>
struct ArrayOf {
    Real* data = nullptr;
    Index stride = 0;

    Real* operator[](Index item) const { return data ? data + item * stride : nullptr; }
};

template <class Real>
struct CallOf {
    std::vector<ArrayOf<Real>> arrays;
    std::vector<double> numbers;
    Index sizes[26] = {};
    int threads = 1;

    Index size(char axis) const { return sizes[axis - 'a']; }
};

// A signature names each array with a letter or digit for each axis, then each number: "power[btf] >sum[bt] floor".
// `>` marks an output, and `?` an array that may be None. Axes of one letter must agree; `b` is the batch.
template <class Real>
struct Kernel {
    const char* name;
    const char* signature;
    void (*run)(const CallOf<Real>&);
};

// Those of one instruction set.
using Kernels = std::pair<std::vector<Kernel<float>>, std::vector<Kernel<double>>>;

inline void require(bool holds, const char* otherwise) {
    if (!holds) throw std::invalid_argument(otherwise);
}

inline Index whole_number(double value, const char* otherwise) {
    require(value >= 1 && value <= 1 << 24 && value == std::floor(value), otherwise);
    return static_cast<Index>(value);
}

constexpr Index pieces(Index count, Index size) { return (count + size - 1) / size; }

// Uninitialised numbers, aligned for any vector. That is done by hand, since macOS before 10.13 has no aligned `new`.
template <class Real>
class BufferOf {
public:
    explicit BufferOf(Index count) : bytes_(new char[count * sizeof(Real) + ALIGNMENT]) {
        const auto address = reinterpret_cast<std::uintptr_t>(bytes_.get());
        data_ = reinterpret_cast<Real*>(bytes_.get() + (ALIGNMENT - address % ALIGNMENT) % ALIGNMENT);
    }
    BufferOf(Index count, Real value) : BufferOf(count) { std::fill_n(data_, count, value); }
    BufferOf(const BufferOf&) = delete;
    operator Real*() const { return data_; }

private:
    static constexpr std::size_t ALIGNMENT = 64;
    std::unique_ptr<char[]> bytes_;
    Real* data_;
};

void run_tasks(Index count, int threads, void (*task)(const void*, Index), const void* context);
void dismiss_helpers();

// Tasks never depend on the number of threads, and so neither do results.
template <class Real, class Task>
void parallel_for(const CallOf<Real>& call, Index count, const Task& task) {
    run_tasks(
        count, call.threads, [](const void* erased, Index index) { (*static_cast<const Task*>(erased))(index); },
        &task);
}

constexpr int MAX_SOURCES = 16;

}  // namespace torchsep
