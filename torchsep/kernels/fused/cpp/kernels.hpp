// Every kernel. This is included once for each instruction set, inside its namespace and after its LANES of float32.

namespace float64 {
using Real = double;
constexpr int HALF_LANES = LANES / 2, LANES = HALF_LANES;
#include "arrays.hpp"
}  // namespace float64

using Real = float;
#include "arrays.hpp"
#include "packed.hpp"

#include "nmf.hpp"
#include "stereo.hpp"
#include "full_rank.hpp"
#include "ild_ipd.hpp"
#include "gsmm.hpp"
#include "kmeans.hpp"
#include "markov.hpp"
#include "stft.hpp"
#include "neighbourhood.hpp"

#define STEREO "separation[bnng] planes[bptf] adjugates[bn4f]? weights[btf]? "

const Kernels& kernels() {
    static const std::vector<Kernel<float>> table = {
        {"kl_bases", "target[btf] activations[btk] bases[bkf] >out[bkf] update", kl_bases},
        {"kl_activations", "target[btf] activations[btk] bases[bkf] >out[btk] sparsity", kl_activations},
        {"kl_statistics", "target[btf] activations[btk] bases[bkf] >activations[btk] >numerator[bkf] sparsity",
         kl_statistics},
        {"noisy_nmf", "power[btf] noise[btf] activations[btk] bases[bkf] >activations[btk] >bases[bkf] >scores[bt]",
         noisy_nmf},
        {"mnmf", STEREO "activations[bntk] bases[bnkf] >activations[bntk] >bases[bnkf] >scores[bt] steady", mnmf},
        {"lgm", STEREO "prior[bntf] >prior[bntf] >scores[bt]", lgm},
        {"panned_images", "spectrum[b2tf2] gains[b2n] prior[bntf] >images[bn2tf2]", panned_images},
        {"full_rank_statistics",
         "observed[b4tf] shapes[bn4f] weights[btf]? activations[bntk] bases[bnkf] >numerator[bn4f] >denominator[bn4f]",
         full_rank_statistics},
        {"update_shapes", "shapes[b4f] numerator[b4f] denominator[b4f] >shapes[b4f] >scale[b1f] loading",
         update_shapes},
        {"full_rank_images", "spectrum[b2tf2] shapes[bn4f] prior[bntf] >images[bn2tf2] iterations", full_rank_images},
        {"scatter", "spectra[bn2tf2] >scatter[bn4f]", scatter},
        {"ild_ipd",
         "features[bfpt] weights[bf11t] shapes[bfrnp] shares[bfrn] frame_priors[bdnt]? "
         ">shapes[bfrnp] >shares[bfrn] >scores[bfr] >heard[bdnt]? width loading least",
         ild_ipd},
        {"gsmm",
         "power[btf] noise[btf] weights[bs] spectra[bsf] gains[bst] >responsibilities[bst] >scores[bt] >gains[bst] "
         ">slope[bsf] >weights[bs] >spectra[bsf] scaled temperature",
         gsmm},
        {"clean_statistics",
         "power[btf] weights[bs] spectra[bsf] chosen[bt]? >responsibilities[bts] >energies[bsf] >scores[bt] scaled",
         clean_statistics},
        {"centre_products", "centres[brf] points[bpf] >products[brp]", centre_products},
        {"member_sums", "members[brp] points[bpf] >sums[brf]", member_sums},
        {"forward_backward", "likelihoods[bts] initial[bs] transitions[ss] >posteriors[bts] >score[b1]",
         forward_backward},
        {"analyse", "signal[bs] window[l] >spectrum[btf2] hop", analyse},
        {"synthesise", "spectrum[btf2] window[l] >signal[bs] hop", synthesise},
        {"filter", "signals[bns] matrices[bnntf] analysis[l] synthesis[l] >signals[bns] hop", filter},
        {"correlate", "cross[rf2] >values[rl] size", correlate},
        {"local_covariance", "spectrum[b2tf2] >covariance[b22tfc] frames bins", local_covariance},
        {"neighbour_sum", "values[bfc] >sums[bfc] reach", neighbour_sum},
    };
    static const Kernels both{with_array_kernels(table), float64::with_array_kernels({})};
    return both;
}
