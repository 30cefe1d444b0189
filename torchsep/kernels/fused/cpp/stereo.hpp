// The likelihood of two channels, and the updates that climb it: `stereo_gradient` in kernels/spatial/wiener.py.

// tr(O adj R_n) is given as `planes`, or follows from four planes of O and the adjugates (source, 4, freq).
struct Stereo {
    Array planes, weights;
    Index sources, frames, bins;
    bool adjugates;
    // For each vector of bins, the separations and then any adjugates. In their own rows they would crowd one set of
    // the cache.
    const float* table;
    Index step, stride;
};

struct StereoTable {
    const Index sources, bins, bands, entries, vectors, items;
    const Buffer table{items * vectors * entries * LANES};
    Stereo stereo;

    explicit StereoTable(const Call& call)
        : sources(call.size('n')),
          bins(call.size('f')),
          bands(call.size('g')),
          entries(sources * (sources + (call.arrays[2].data ? 4 : 0))),
          vectors(bands > 1 || call.arrays[2].data ? pieces(bins, LANES) : 1),
          items(call.size('b')) {
        const Array separation = call.arrays[0], adjugates = call.arrays[2];
        require(bands == 1 || bands == bins, "separation must have one bin or all");
        require(call.size('p') == (adjugates.data ? 4 : sources), "there must be a plane for each source, or four");
        stereo = {call.arrays[1],
                  call.arrays[3],
                  sources,
                  call.size('t'),
                  bins,
                  adjugates.data != nullptr,
                  table,
                  vectors > 1 ? entries : 0,
                  vectors * entries * LANES};
        for (Index row = 0; row < items * entries; ++row) {
            const Index item = row / entries, entry = row % entries, beyond = entry - sources * sources;
            const float* from = beyond < 0 ? separation[item] + entry * bands : adjugates[item] + beyond * bins;
            along(std::min(vectors * LANES, bins), [&](Index at, auto part) INLINED {
                store(table + item * stereo.stride + at * entries + entry * LANES,
                      beyond < 0 && bands == 1 ? all(*from) : part.load(from + at, 1));
            });
        }
    }
};

// Calls emit(at, part, source, variance, numerator, denominator) for `count` bins of a frame, and returns their
// log-likelihood. variances(at, part, source) gives the model.
template <int Sources, bool Scored, class Variances, class Emit>
INLINE float stereo_row(const Stereo& given, Index item, Index frame, Index first, Index count,
                        const Variances& variances, const Emit& emit) {
    const Stereo s = given;
    const Index sources = Sources ? Sources : s.sources, size = s.frames * s.bins, start = frame * s.bins + first;
    const float *planes = s.planes[item] + start, *weights = s.weights[item];
    Vec score{};
    along(count, [&](Index at, auto part) INLINED {
        constexpr int MOST = Sources ? Sources : MAX_SOURCES;
        Vec prior[MOST], cancelled[MOST], denominator[MOST], det{}, quadratic{};
        const float* separation = s.table + item * s.stride + (first + at) * s.step;
        const float* adjugates = separation + sources * sources * LANES;
#pragma GCC unroll 4
        for (Index n = 0; n < sources; ++n) prior[n] = variances(at, part, n);
#pragma GCC unroll 4
        for (Index n = 0; n < sources; ++n) {
            cancelled[n] = s.adjugates ? Vec{} : part.load(planes + n * size + at);
            if (s.adjugates) {
#pragma GCC unroll 4
                for (Index j = 0; j < 4; ++j) {
                    cancelled[n] += load(adjugates + (4 * n + j) * LANES) * part.load(planes + j * size + at);
                }
            }
            denominator[n] = Vec{};
#pragma GCC unroll 4
            for (Index m = 0; m < sources; ++m)
                denominator[n] += prior[m] * load(separation + (n * sources + m) * LANES);
            det += prior[n] * denominator[n];
            quadratic += prior[n] * cancelled[n];
        }
        const Vec weight = weights ? part.load(weights + start + at) : part.keep(all(1));
        const Vec inverse = 2 / det, scale = weight * inverse;  // the sum counts each pair twice
        quadratic *= inverse;
        if (Scored) score -= weight * (log(det) + (2 * LOG_PI - LOG_2) + quadratic);
#pragma GCC unroll 4
        for (Index n = 0; n < sources; ++n)
            emit(at, part, n, prior[n], (denominator[n] * quadratic - cancelled[n]) * scale, denominator[n] * scale);
    });
    return Scored ? sum(score) : 0;
}

template <int Sources, bool Scored>
struct StereoSlope {
    Stereo stereo;
    Array scores;

    INLINE void operator()(Index item, Index frame, Index first, Index count, float* row) const {
        float* const denominators = row + stereo.sources * PLANE;
        const Index later = (frame + AHEAD) * stereo.bins + first, size = stereo.frames * stereo.bins;
        for (Index plane = 0; plane < (stereo.adjugates ? 4 : stereo.sources); ++plane)
            prefetch(stereo.planes[item], plane * size + later, count);
        if (stereo.weights.data) prefetch(stereo.weights[item], later, count);
        const float score = stereo_row<Sources, Scored>(
            stereo, item, frame, first, count,
            [&](Index at, auto, Index n) INLINED { return load(row + n * PLANE + at); },
            [&](Index at, auto, Index n, Vec, Vec numerator, Vec denominator) INLINED {
                store(row + n * PLANE + at, numerator);
                store(denominators + n * PLANE + at, denominator);
            });
        if (Scored) scores[item][frame] = (first ? scores[item][frame] : 0) + score;
    }
};

template <int Sources>
void mnmf_with(const Call& call) {
    const StereoTable table(call);
    const Stereo stereo = table.stereo;
    const Factors f = factors_of(call, call.arrays[4], call.arrays[5]),
                  next = factors_of(call, call.arrays[6], call.arrays[7]);
    const StereoSlope<Sources, true> scored{stereo, call.arrays[8]};
    const Index moving = f.sources - (call.numbers[0] != 0);
    over_bins(call, f, f.bases, 2, scored, [&](Index item, Index n, Index frame, const float* sums, Index stride) {
        along(f.rank, [&](Index at, auto part) INLINED {
            const Index place = (n * f.frames + frame) * f.rank + at;
            const Vec old = part.load(f.activations[item] + place);
            part.store(next.activations[item] + place,
                       n < moving ? rescaled(old, load(sums + at), load(sums + stride + at)) : old);
        });
    });
    const Index rows = f.sources * f.rank;
    const Factors halfway = factors_of(call, next.activations, f.bases);
    over_frames(call, halfway, 2, StereoSlope<Sources, false>{stereo, {}},
                [&](Index item, Index first, Index count, const float* sums) {
                    for (Index row = 0; row < rows; ++row) {
                        along(count, [&](Index at, auto part) INLINED {
                            const Index place = row * f.bins + first + at;
                            const Vec numerator = load(sums + row * TILE_BINS + at),
                                      denominator = load(sums + (rows + row) * TILE_BINS + at);
                            part.store(next.bases[item] + place,
                                       rescaled(part.load(f.bases[item] + place), numerator, denominator));
                        });
                    }
                });
    normalise(call, next);
}

inline void mnmf(const Call& call) {
    with_sources(call.size('n'), [&](auto sources) { mnmf_with<sources.value>(call); });
}

template <int Sources>
void lgm_with(const Call& call) {
    const StereoTable table(call);
    const Stereo s = table.stereo;
    const Index tiles = pieces(s.frames, TILE_FRAMES), size = s.frames * s.bins;
    parallel_for(call, call.size('b') * tiles, [&](Index task) {
        const Index item = task / tiles, start = task % tiles * TILE_FRAMES;
        for (Index frame = start; frame < std::min(start + TILE_FRAMES, s.frames); ++frame) {
            const float* old = call.arrays[4][item] + frame * s.bins;
            float* out = call.arrays[5][item] + frame * s.bins;
            call.arrays[6][item][frame] = stereo_row<Sources, true>(
                s, item, frame, 0, s.bins,
                [&](Index at, auto part, Index n) INLINED { return part.load(old + n * size + at, 1); },
                [&](Index at, auto part, Index n, Vec prior, Vec numerator, Vec denominator)
                    INLINED { part.store(out + n * size + at, at_least(numerator / denominator * prior, FLOOR)); });
        }
    });
}

inline void lgm(const Call& call) {
    with_sources(call.size('n'), [&](auto sources) { lgm_with<sources.value>(call); });
}

// The images of real `gains` (2, source): `StereoFilter.mean`, and `images_of`.
template <int Sources>
void panned_images_with(const Call& call) {
    const Index sources = Sources ? Sources : call.size('n'), frames = call.size('t'), bins = call.size('f');
    const Index tiles = pieces(frames, TILE_FRAMES), size = frames * bins;
    parallel_for(call, call.size('b') * tiles, [&](Index task) {
        constexpr int MOST = Sources ? Sources : MAX_SOURCES;
        const Index item = task / tiles, start = task % tiles * TILE_FRAMES * bins;
        const float *spectrum = call.arrays[0][item], *left = call.arrays[1][item], *right = left + sources;
        const float* variances = call.arrays[2][item];
        float *out = call.arrays[3][item], minors[MOST][MOST], separation[MOST][MOST];
        for (Index n = 0; n < sources; ++n) {
            for (Index m = 0; m < sources; ++m) {
                minors[n][m] = static_cast<float>(double{left[m]} * right[n] - double{right[m]} * left[n]);
                separation[n][m] = n == m ? 0 : at_least(minors[n][m] * minors[n][m], 1e-8f);
            }
        }
        along(std::min(TILE_FRAMES * bins, size - start), [&](Index offset, auto part) INLINED {
            const Index at = start + offset;
            const Complex x[2] = {load_complex(spectrum + 2 * at, part),
                                  load_complex(spectrum + 2 * (size + at), part)};
            Vec prior[MOST], det{}, total{};
            Complex cancelled[MOST], means[MOST], rest[2] = {x[0], x[1]};
            for (Index n = 0; n < sources; ++n) total += prior[n] = part.load(variances + n * size + at, 1);
            for (Index n = 0; n < sources; ++n) {
                for (Index m = 0; m < n; ++m) det += prior[n] * prior[m] * separation[n][m];
            }
            const Vec inverse = 1 / det, share = 1 / total;
            for (Index n = 0; n < sources; ++n)
                cancelled[n] = (x[1] * all(left[n]) - x[0] * all(right[n])) * (prior[n] * inverse);
            for (Index n = 0; n < sources; ++n) {
                means[n] = Complex{};
                for (Index m = 0; m < sources; ++m) means[n] = means[n] + cancelled[m] * all(minors[n][m]);
                means[n] = means[n] * prior[n];
                for (Index c = 0; c < 2; ++c) rest[c] = rest[c] - means[n] * all(left[c * sources + n]);
            }
            for (Index n = 0; n < sources; ++n) {
                for (Index c = 0; c < 2; ++c) {
                    const Complex image = means[n] * all(left[c * sources + n]) + rest[c] * (prior[n] * share);
                    store_complex(out + 2 * ((2 * n + c) * size + at), image, part);
                }
            }
        });
    });
}

inline void panned_images(const Call& call) {
    with_sources(call.size('n'), [&](auto sources) { panned_images_with<sources.value>(call); });
}
