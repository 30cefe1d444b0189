// The kernels for AVX2. The target is set after the shared headers, so that nothing of theirs comes to need it.
#include "call.hpp"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

namespace torchsep::avx2 {
constexpr int LANES = 8;
#include "kernels.hpp"
}  // namespace torchsep::avx2

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
