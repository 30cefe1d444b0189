// The kernels for any CPU, on the vectors that SSE2 and NEON have.
#include "call.hpp"

namespace torchsep::portable {
constexpr int LANES = 4;
#include "kernels.hpp"
}  // namespace torchsep::portable
