// For tests: AVX-512's width in the instructions of any CPU.
#include "call.hpp"

#if defined(TORCHSEP_TEST_LANES)
#pragma GCC diagnostic ignored "-Wpsabi"
namespace torchsep::portable16 {
constexpr int LANES = 16;
#include "kernels.hpp"
}  // namespace torchsep::portable16
#endif
