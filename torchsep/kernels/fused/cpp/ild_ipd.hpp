// The basic step of kernels/spatial/ild_ipd.py for two channels. Each bin of each item is its own problem.

// Any `odds` (band, source, frame) hold for `width` bins each; each band's sum of posteriors is then written, and no
// scores.
template <int Sources>
void ild_ipd_with(const Call& call) {
    const Index sources = Sources ? Sources : call.size('n'), frames = call.size('t'), bins = call.size('f');
    const Index restarts = call.size('r'), width = whole_number(call.numbers[0], "width must be a count");
    require(!call.arrays[4].data == !call.arrays[8].data, "odds and heard go together");
    require(!call.arrays[4].data || call.size('d') == pieces(bins, width), "odds must have a row for each band");
    const Index size = pieces(32, width) * width, chunks = pieces(bins, size);
    parallel_for(call, call.size('b') * chunks, [&](Index task) {
        const Index item = task / chunks, first = task % chunks * size, count = std::min(size, bins - first);
        constexpr int MOST = Sources ? Sources : MAX_SOURCES;
        for (Index row = first * restarts; row < (first + count) * restarts; ++row) {
            const Index bin = row / restarts;
            const float *features = call.arrays[0][item] + 4 * bin * frames,
                        *weights = call.arrays[1][item] + bin * frames;
            const float* odds = call.arrays[4].data ? call.arrays[4][item] + bin / width * sources * frames : nullptr;
            float* heard = odds ? call.arrays[8][item] + bin / width * sources * frames : nullptr;
            if (heard && row % (width * restarts) == 0) std::fill_n(heard, sources * frames, 0.f);
            Matrices precisions[MOST], scatters[MOST];
            Vec counts[MOST], score{};
            for (Index n = 0; n < sources; ++n) {
                const Matrix shape = load_matrix(call.arrays[2][item] + 4 * (row * sources + n), 1);
                float own[4];
                store_matrix(own, 1,
                             shape.adjugate() * (1 / std::sqrt(shape.det() * call.arrays[3][item][row * sources + n])));
                precisions[n] = {all(own[0]), all(own[1]), all(own[2]), all(own[3])};
                scatters[n] = Matrices{}, counts[n] = Vec{};
            }
            along(frames, [&](Index at, auto part) INLINED {
                const Matrices point = load_packed(features + at, frames, part, 0.5f);
                const Vec weight = part.load(weights + at);
                Vec closeness[MOST], joint[MOST], total{};
                for (Index n = 0; n < sources; ++n) {
                    closeness[n] = 1 / precisions[n].dot(point);
                    joint[n] = closeness[n] * closeness[n];
                    total += joint[n] *= odds ? part.load(odds + n * frames + at, 1) : all(1);
                }
                if (!odds) score += weight * log(total);
                total = 1 / total;
                for (Index n = 0; n < sources; ++n) {
                    const Vec posterior = joint[n] * total, share = posterior * weight;
                    if (heard) part.store(heard + n * frames + at, part.load(heard + n * frames + at) + posterior);
                    counts[n] += share;
                    scatters[n] = scatters[n] + point * (share * closeness[n]);
                }
            });
            float *shares = call.arrays[6][item] + row * sources, total = 0;
            for (Index n = 0; n < sources; ++n) {
                const Matrix own{sum(scatters[n].a), sum(scatters[n].b), sum(scatters[n].re), sum(scatters[n].im)};
                store_matrix(call.arrays[5][item] + 4 * (row * sources + n), 1,
                             conditioned(own, call.numbers[1], std::sqrt(FLT_MIN)));
                total += shares[n] = at_least(sum(counts[n]), static_cast<float>(call.numbers[2]));
            }
            for (Index n = 0; n < sources; ++n) shares[n] /= total;
            call.arrays[7][item][row] = sum(score);
        }
    });
}

inline void ild_ipd(const Call& call) {
    with_sources(call.size('n'), [&](auto sources) { ild_ipd_with<sources.value>(call); });
}
