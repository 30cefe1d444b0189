// The basic step of kernels/spatial/ild_ipd.py for two or three channels. Each bin of each item is its own problem.

// B^-1 at determinant 1, over the root of the weight that makes its M-th power the density.
inline void cluster_precision(const float* shape, float weight, Vec (&out)[4]) {
    const Matrix matrix = load_matrix(shape, 1), precision = matrix.adjugate() * (1 / std::sqrt(matrix.det() * weight));
    const double parts[] = {precision.a, precision.b, precision.re, precision.im};
    for (int part = 0; part < 4; ++part) out[part] = all(static_cast<float>(parts[part]));
}

inline void cluster_precision(const float* shape, float weight, Vec (&out)[9]) {
    const double a = shape[0], b = shape[1], c = shape[2], root = std::sqrt(2.0);
    const auto entry = [&](int pair) { return std::complex<double>(shape[3 + pair], shape[6 + pair]) / root; };
    const std::complex<double> p = entry(0), q = entry(1), r = entry(2);
    const std::complex<double> above[] = {q * std::conj(r) - p * c, p * r - q * b, q * std::conj(p) - r * a};
    const double diagonal[] = {b * c - std::norm(r), a * c - std::norm(q), a * b - std::norm(p)};
    const double det = a * diagonal[0] + (p * std::conj(above[0]) + q * std::conj(above[1])).real();
    const double scale = 1 / std::cbrt(det * det * weight);
    for (int k = 0; k < 3; ++k) {
        out[k] = all(static_cast<float>(scale * diagonal[k]));
        out[3 + k] = all(static_cast<float>(scale * root * above[k].real()));
        out[6 + k] = all(static_cast<float>(scale * root * above[k].imag()));
    }
}

inline void store_shape(float* to, const Vec (&sums)[4], double loading) {
    const Matrix scatter{sum(sums[0]), sum(sums[1]), sum(sums[2]), sum(sums[3])};
    store_matrix(to, 1, conditioned(scatter, loading, std::sqrt(FLT_MIN)));
}

inline void store_shape(float* to, const Vec (&sums)[9], double loading) {
    const double trace = sum(sums[0] + sums[1] + sums[2]);
    const bool live = trace > std::sqrt(FLT_MIN);
    for (int part = 0; part < 9; ++part) {
        const double centre = part < 3 ? 1.0 / 3 : 0;
        to[part] = static_cast<float>(live ? (1 - loading) * sum(sums[part]) / trace + loading * centre : centre);
    }
}

// Any `frame_priors` (band, source, frame) hold for `width` bins each; each band's sum of posteriors is then written,
// and no scores.
template <int Sources, int Channels>
void ild_ipd_with(const Call& call) {
    constexpr int PARTS = Channels * Channels;
    const Index sources = Sources ? Sources : call.size('n'), frames = call.size('t'), bins = call.size('f');
    const Index restarts = call.size('r'), width = whole_number(call.numbers[0], "width must be a count");
    require(!call.arrays[4].data == !call.arrays[8].data, "frame_priors and heard go together");
    require(!call.arrays[4].data || call.size('d') == pieces(bins, width),
            "frame_priors must have a row for each band");
    const Index size = pieces(32, width) * width, chunks = pieces(bins, size);
    parallel_for(call, call.size('b') * chunks, [&](Index task) {
        const Index item = task / chunks, first = task % chunks * size, count = std::min(size, bins - first);
        constexpr int MOST = Sources ? Sources : MAX_SOURCES;
        for (Index row = first * restarts; row < (first + count) * restarts; ++row) {
            const Index bin = row / restarts;
            const float *features = call.arrays[0][item] + PARTS * bin * frames,
                        *weights = call.arrays[1][item] + bin * frames;
            const float* frame_priors =
                call.arrays[4].data ? call.arrays[4][item] + bin / width * sources * frames : nullptr;
            float* heard = frame_priors ? call.arrays[8][item] + bin / width * sources * frames : nullptr;
            if (heard && row % (width * restarts) == 0) std::fill_n(heard, sources * frames, 0.f);
            Vec precisions[MOST][PARTS], scatters[MOST][PARTS] = {}, counts[MOST] = {}, score{};
            for (Index n = 0; n < sources; ++n) {
                const Index cluster = row * sources + n;
                cluster_precision(call.arrays[2][item] + PARTS * cluster, call.arrays[3][item][cluster], precisions[n]);
            }
            along(frames, [&](Index at, auto part) INLINED {
                Vec point[PARTS];
#pragma GCC unroll 9
                for (int k = 0; k < PARTS; ++k)
                    point[k] = part.load(features + k * frames + at, k < Channels ? 0.5f : 0);
                const Vec weight = part.load(weights + at);
                Vec closeness[MOST], joint[MOST], total{};
                for (Index n = 0; n < sources; ++n) {
                    Vec distance = precisions[n][0] * point[0];
#pragma GCC unroll 9
                    for (int k = 1; k < PARTS; ++k) distance += precisions[n][k] * point[k];
                    closeness[n] = 1 / distance;
                    joint[n] = closeness[n] * closeness[n] * (Channels == 3 ? closeness[n] : all(1));
                    total += joint[n] *= frame_priors ? part.load(frame_priors + n * frames + at, 1) : all(1);
                }
                if (!frame_priors) score += weight * log(total);
                total = 1 / total;
                for (Index n = 0; n < sources; ++n) {
                    const Vec posterior = joint[n] * total, share = posterior * weight;
                    if (heard) part.store(heard + n * frames + at, part.load(heard + n * frames + at) + posterior);
                    counts[n] += share;
#pragma GCC unroll 9
                    for (int k = 0; k < PARTS; ++k) scatters[n][k] += point[k] * (share * closeness[n]);
                }
            });
            float *shares = call.arrays[6][item] + row * sources, total = 0;
            for (Index n = 0; n < sources; ++n) {
                store_shape(call.arrays[5][item] + PARTS * (row * sources + n), scatters[n], call.numbers[1]);
                total += shares[n] = at_least(sum(counts[n]), static_cast<float>(call.numbers[2]));
            }
            for (Index n = 0; n < sources; ++n) shares[n] /= total;
            call.arrays[7][item][row] = sum(score);
        }
    });
}

inline void ild_ipd(const Call& call) {
    require(call.size('p') == 4 || call.size('p') == 9, "there must be two or three channels");
    with_sources(call.size('n'), [&](auto sources) {
        call.size('p') == 4 ? ild_ipd_with<sources.value, 2>(call) : ild_ipd_with<sources.value, 3>(call);
    });
}
