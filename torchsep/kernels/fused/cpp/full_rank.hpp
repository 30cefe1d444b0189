// Full-rank covariances of two channels: kernels/spatial/full_rank.py.

// Each task has this many bins, for sums over frames.
template <class Body>
void by_chunk(const Call& call, const Body& body) {
    const Index bins = call.size('f'), chunks = pieces(bins, TILE_BINS);
    parallel_for(call, call.size('b') * chunks, [&](Index task) {
        const Index first = task % chunks * TILE_BINS;
        body(task / chunks, first, std::min(TILE_BINS, bins - first));
    });
}

template <int Sources>
void full_rank_statistics_with(const Call& call) {
    const Factors f = factors_of(call, call.arrays[3], call.arrays[4]);
    const Index sources = Sources ? Sources : f.sources, size = f.frames * f.bins;
    by_chunk(call, [&](Index item, Index first, Index count) {
        const float *observed = call.arrays[0][item], *weights = call.arrays[2][item];
        const Buffer packed(sources * f.rank * TILE_BINS), tile(sources * PLANE), shapes(4 * sources * TILE_BINS);
        const Buffer sums(8 * sources * TILE_BINS, 0), slopes(8 * PLANE);
        pack_bins(f.bases[item], sources * f.rank, f.bins, first, packed);
        pack_bins(call.arrays[1][item], 4 * sources, f.bins, first, shapes);
        for (Index frame = 0; frame < f.frames; frame += TILE_FRAMES) {
            const Index height = std::min(TILE_FRAMES, f.frames - frame);
            tile_variances(f, item, frame, count, packed, tile);
            for (Index t = 0; t < height; ++t) {
                along(count, [&](Index at, auto part) INLINED {
                    const Index place = (frame + t) * f.bins + first + at;
                    Matrices total{};
                    for (Index n = 0; n < sources; ++n) {
                        total = total + load_packed(shapes + 4 * n * TILE_BINS + at, TILE_BINS, Whole{}) *
                                            load(tile + n * PLANE + t * TILE_BINS + at);
                    }
                    const Matrices inverse = total.adjugate() * (1 / part.keep(total.det(), 1));
                    const Vec weight = weights ? part.load(weights + place) : all(1);
                    float* point_slopes = slopes + (at * TILE_FRAMES + t * LANES) * 8;
                    store_packed(point_slopes, LANES,
                                 inverse.around(load_packed(observed + place, size, part)) * weight, Whole{});
                    store_packed(point_slopes + 4 * LANES, LANES, inverse * weight, Whole{});
                });
            }
            for (Index at = 0; at < count; at += LANES) {
                for (Index n = 0; n < sources; ++n) {
                    Vec totals[8] = {};
                    for (Index t = 0; t < height; ++t) {
                        const Vec prior = load(tile + n * PLANE + t * TILE_BINS + at);
#pragma GCC unroll 8
                        for (Index j = 0; j < 8; ++j)
                            totals[j] += prior * load(slopes + (at * TILE_FRAMES + t * LANES) * 8 + j * LANES);
                    }
#pragma GCC unroll 8
                    for (Index j = 0; j < 8; ++j)
                        store(sums + (8 * n + j) * TILE_BINS + at,
                              load(sums + (8 * n + j) * TILE_BINS + at) + totals[j]);
                }
            }
        }
        for (Index row = 0; row < 8 * sources; ++row) {
            float* out = call.arrays[5 + row / 4 % 2][item] + (row / 8 * 4 + row % 4) * f.bins + first;
            std::copy_n(sums + row * TILE_BINS, count, out);
        }
    });
}

inline void full_rank_statistics(const Call& call) {
    with_sources(call.size('n'), [&](auto sources) { full_rank_statistics_with<sources.value>(call); });
}

inline void update_shapes(const Call& call) {
    const Index bins = call.size('f');
    const double least = std::sqrt(DBL_MIN), loading = call.numbers[0];
    by_chunk(call, [&](Index item, Index first, Index count) {
        for (Index bin = first; bin < first + count; ++bin) {
            const Matrix denominator = load_matrix(call.arrays[2][item] + bin, bins);
            const Matrix target =
                load_matrix(call.arrays[0][item] + bin, bins).around(load_matrix(call.arrays[1][item] + bin, bins));
            // The geometric mean of the inverse denominator and the target, from both at determinant 1.
            const Matrix low = conditioned(denominator, 1e-9, least), high = conditioned(target, 1e-6, least);
            const double low_root = std::sqrt(low.det()), high_root = std::sqrt(high.det());
            const Matrix both = low.adjugate() * (1 / low_root) + high * (1 / high_root);
            const Matrix mean = both * std::sqrt(high_root / (low_root * both.det()));
            store_matrix(call.arrays[3][item] + bin, bins, conditioned(mean, loading, least));
            call.arrays[4][item][bin] =
                static_cast<float>(std::sqrt(std::max(target.trace() / denominator.trace(), 1e-24)) * mean.trace());
        }
    });
}

// `refined_mean`
template <int Sources>
void full_rank_images_with(const Call& call) {
    const Index sources = Sources ? Sources : call.size('n'), frames = call.size('t'), bins = call.size('f');
    const Index tiles = pieces(frames, TILE_FRAMES), size = frames * bins,
                rounds = whole_number(call.numbers[0] + 1, "iterations must be a count");
    parallel_for(call, call.size('b') * tiles, [&](Index task) {
        const Index item = task / tiles, start = task % tiles * TILE_FRAMES;
        const float *spectrum = call.arrays[0][item], *shapes = call.arrays[1][item], *variances = call.arrays[2][item];
        float* const out = call.arrays[3][item];
        for (Index frame = start; frame < std::min(start + TILE_FRAMES, frames); ++frame) {
            along(bins, [&](Index bin, auto part) INLINED {
                const Index at = frame * bins + bin;
                const Complex x[2] = {load_complex(spectrum + 2 * at, part),
                                      load_complex(spectrum + 2 * (size + at), part)};
                const auto shape = [&](Index n)
                                       INLINED { return load_packed(shapes + 4 * n * bins + bin, bins, part, 0.5f); };
                Vec prior[Sources ? Sources : MAX_SOURCES];
                Complex left{}, right{};
                for (Index n = 0; n < sources; ++n) prior[n] = part.load(variances + n * size + at, 1);
                for (Index round = 1; round <= rounds; ++round) {
                    Matrices total{};
                    for (Index n = 0; n < sources; ++n) total = total + shape(n) * prior[n];
                    const Matrices inverse = total.adjugate() * (1 / total.det());
                    apply(inverse, left = x[0], right = x[1]);
                    for (Index n = 0; n < sources && round < rounds; ++n) {
                        const Vec ratio = shape(n).dot(outer(left, right)) / shape(n).dot(inverse);
                        prior[n] = at_least(prior[n] * sqrt(at_least(ratio, 0)), FLOOR);
                    }
                }
                for (Index n = 0; n < sources; ++n) {
                    Complex first = left, second = right;
                    apply(shape(n) * prior[n], first, second);
                    store_complex(out + 2 * (2 * n * size + at), first, part);
                    store_complex(out + 2 * ((2 * n + 1) * size + at), second, part);
                }
            });
        }
    });
}

inline void full_rank_images(const Call& call) {
    with_sources(call.size('n'), [&](auto sources) { full_rank_images_with<sources.value>(call); });
}

inline void scatter(const Call& call) {
    const Index sources = call.size('n'), frames = call.size('t'), bins = call.size('f'), size = frames * bins;
    require(sources <= MAX_SOURCES, "there are too many sources");
    by_chunk(call, [&](Index item, Index first, Index count) {
        const float* spectra = call.arrays[0][item];
        const Buffer sums(4 * sources * TILE_BINS, 0);
        for (Index frame = 0; frame < frames; ++frame) {
            along(count, [&](Index at, auto part) INLINED {
                const float* point = spectra + 2 * (frame * bins + first + at);
                Matrices products[MAX_SOURCES];
                Vec energy = all(FLOOR);
                for (Index n = 0; n < sources; ++n) {
                    products[n] =
                        outer(load_complex(point + 4 * n * size, part), load_complex(point + (4 * n + 2) * size, part));
                    energy += products[n].trace();
                }
                const Vec weight = sqrt(sqrt(energy)) / energy;
                for (Index n = 0; n < sources; ++n) {
                    float* total = sums + 4 * n * TILE_BINS + at;
                    store_packed(total, TILE_BINS, load_packed(total, TILE_BINS, Whole{}) + products[n] * weight,
                                 Whole{});
                }
            });
        }
        for (Index row = 0; row < 4 * sources; ++row)
            std::copy_n(sums + row * TILE_BINS, count, call.arrays[1][item] + row * bins + first);
    });
}
