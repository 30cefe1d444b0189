// The kernels for arrays of microphones, whose peers work in float64. This is included once for each precision.

#include "vector.hpp"
#include "gemm.hpp"
#include "factors.hpp"
#include "fft.hpp"
#include "lanes.hpp"

#include "demixing.hpp"
#include "prediction.hpp"

inline std::vector<Kernel<Real>> with_array_kernels(std::vector<Kernel<Real>> others) {
    others.insert(
        others.end(),
        {
            {"iterative_projection",
             "spectrum[bmtf2] demixer[bmmf2] log_det[bf] gains[bnmf] prior[bntg] weights[btf]? "
             ">demixer[bmmf2] >power[bmtf] >log_det[bf] loading",
             iterative_projection},
            {"row_factors",
             "power[bmtf] gains[bnmf] weights[btf]? activations[bntk] bases[bnkf] "
             ">activations[bntk] >bases[bnkf] >scores[bf] steady",
             row_factors},
            {"gain_slopes", "power[bmtf] gains[bnmf] prior[bntf] weights[btf]? >numerator[bnmf] >denominator[bnmf]",
             gain_slopes},
            {"row_images", "spectrum[bmtf2] demixer[bmmf2] mixer[bmmf2] gains[bnmf] prior[bntf] >images[bnmtf2]",
             row_images},
            {"delayed_prediction",
             "target[bctf2] regressors[brtf2] variances[btf] >predicted[bgctf2] delay taps loading",
             delayed_prediction},
        });
    return others;
}
