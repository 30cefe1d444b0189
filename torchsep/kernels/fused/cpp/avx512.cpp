// The kernels for AVX-512. The target is set after the shared headers, so that nothing of theirs comes to need it.
#include "call.hpp"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx2,fma")
#endif

namespace torchsep::avx512 {
constexpr int LANES = 16;
#include "kernels.hpp"
}  // namespace torchsep::avx512

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
