// NMF of one source: kernels/spectral/nmf.py and kernels/codebooks/dictionary.py.

// With `update`, the new bases; otherwise the numerator of their update.
inline void kl_bases(const Call& call) {
    const Factors f = factors_of(call, call.arrays[1], call.arrays[2]);
    const Array out = call.arrays[3];
    const bool update = call.numbers[0] != 0;
    const Buffer totals(f.items * padded(f.rank), 0);
    for (Index row = 0; row < f.items * f.frames * update; ++row) {
        float* total = totals + row / f.frames * padded(f.rank);
        const float* activations = f.activations[row / f.frames] + row % f.frames * f.rank;
        along(f.rank,
              [&](Index at, auto part) INLINED { store(total + at, load(total + at) + part.load(activations + at)); });
    }
    over_frames(
        call, f, 1, KlRatio{call.arrays[0], f.bins}, [&](Index item, Index first, Index count, const float* sums) {
            for (Index k = 0; k < f.rank; ++k) {
                const Vec denominator = all(totals[item * padded(f.rank) + k]);
                along(count, [&](Index at, auto part) INLINED {
                    const Index place = k * f.bins + first + at;
                    const Vec numerator = load(sums + k * TILE_BINS + at);
                    part.store(out[item] + place,
                               update ? rescaled(part.load(f.bases[item] + place), numerator, denominator) : numerator);
                });
            }
        });
}

inline void kl_activations(const Call& call) {
    const Factors f = factors_of(call, call.arrays[1], call.arrays[2]);
    const Array out = call.arrays[3];
    const Buffer totals(f.items * padded(f.rank), 1);
    for (Index item = 0; item < f.items; ++item) {
        for (Index k = 0; k < f.rank; ++k) {
            totals[item * padded(f.rank) + k] =
                row_sum(f.bases[item] + k * f.bins, f.bins) + static_cast<float>(call.numbers[0]);
        }
    }
    over_bins(call, f, f.bases, 1, KlRatio{call.arrays[0], f.bins},
              [&](Index item, Index, Index frame, const float* sums, Index) {
                  along(f.rank, [&](Index at, auto part) INLINED {
                      const Vec old = part.load(f.activations[item] + frame * f.rank + at);
                      part.store(out[item] + frame * f.rank + at,
                                 rescaled(old, load(sums + at), load(totals + item * padded(f.rank) + at)));
                  });
              });
}

// `kl_activations`, then the numerator of the bases under the new activations, while their frames are in the cache.
inline void kl_statistics(const Call& call) {
    const Factors f = factors_of(call, call.arrays[1], call.arrays[2]),
                  next = factors_of(call, call.arrays[3], f.bases);
    const Index chunks = pieces(f.bins, TILE_BINS), width = padded(f.rank), size = width * TILE_BINS;
    const Index span = pieces(pieces(f.frames, TILE_FRAMES), 8) * TILE_FRAMES, tasks = pieces(f.frames, span);
    const Buffer packed(chunks * size), turned(chunks * size), totals(width, 1), sums(tasks * chunks * size);
    const KlRatio ratio{call.arrays[0], f.bins};
    const auto each_chunk = [&](const auto& body) INLINED {
        for (Index first = 0; first < f.bins; first += TILE_BINS)
            body(first, std::min(TILE_BINS, f.bins - first), first * width);
    };
    for (Index item = 0; item < f.items; ++item) {
        for (Index k = 0; k < f.rank; ++k)
            totals[k] = row_sum(f.bases[item] + k * f.bins, f.bins) + static_cast<float>(call.numbers[0]);
        each_chunk([&](Index first, Index count, Index place) {
            pack_bins(f.bases[item], f.rank, f.bins, first, packed + place);
            for (Index k = 0; k < f.rank; k += LANES)
                gather(f.bases[item] + k * f.bins + first, f.bins, f.rank - k, count, turned + place + k, width);
        });
        parallel_for(call, tasks, [&](Index task) {
            const Buffer tile(PLANE), pulls(TILE_FRAMES * width);
            for (Index frame = task * span; frame < std::min((task + 1) * span, f.frames); frame += TILE_FRAMES) {
                const Index height = std::min(TILE_FRAMES, f.frames - frame);
                float* const updated = next.activations[item] + frame * f.rank;
                each_chunk([&](Index first, Index count, Index place) {
                    tile_slopes(f, item, frame, first, count, packed + place, tile, ratio);
                    multiply({tile, TILE_BINS, 1, turned + place, width, pulls, width, count, first > 0, 0}, height,
                             width);
                });
                for (Index t = 0; t < height; ++t) {
                    along(f.rank, [&](Index at, auto part) INLINED {
                        const Vec old = part.load(f.activations[item] + (frame + t) * f.rank + at);
                        part.store(updated + t * f.rank + at,
                                   rescaled(old, load(pulls + t * width + at), load(totals + at)));
                    });
                }
                each_chunk([&](Index first, Index count, Index place) {
                    tile_slopes(next, item, frame, first, count, packed + place, tile, ratio);
                    multiply({updated, 1, f.rank, tile, TILE_BINS, sums + task * chunks * size + place, TILE_BINS,
                              height, frame > task * span, 0},
                             f.rank, count);
                });
            }
        });
        each_chunk([&](Index first, Index count, Index place) {
            for (Index k = 0; k < f.rank; ++k) {
                along(count, [&](Index at, auto part) INLINED {
                    Vec total{};
                    for (Index task = 0; task < tasks; ++task)
                        total += load(sums + task * chunks * size + place + k * TILE_BINS + at);
                    part.store(call.arrays[4][item] + k * f.bins + first + at, total);
                });
            }
        });
    }
}

// G = (P / D - 1) / D for D = variance + noise. It adds each frame's log-likelihood to any `scores`.
template <bool Scored>
struct NoisySlope {
    Array power, noise, scores;
    Index bins;

    INLINE void operator()(Index item, Index frame, Index first, Index count, float* row) const {
        const float *observed = power[item] + frame * bins + first, *error = noise[item] + frame * bins + first;
        prefetch(observed, AHEAD * bins, count);
        prefetch(error, AHEAD * bins, count);
        LogSum logs = LogSum::zero();
        Vec ratios{};
        along(count, [&](Index at, auto part) INLINED {
            const Vec total = part.keep(load(row + at) + part.load(error + at), 1), inverse = 1 / total;
            const Vec ratio = part.load(observed + at) * inverse;
            store(row + at, (ratio - 1) * inverse);
            if (Scored) logs.add(total), ratios += ratio;
        });
        if (Scored)
            scores[item][frame] = (first ? scores[item][frame] : 0) - sum(logs.total() + ratios) - count * LOG_PI;
    }
};

inline void noisy_nmf(const Call& call) {
    const Factors f = factors_of(call, call.arrays[2], call.arrays[3], 0);
    const Factors next = factors_of(call, call.arrays[4], call.arrays[5]);
    const Index size = f.rank * f.bins, width = padded(f.rank);
    const Buffer changes(f.items * size), weighted(f.items * size), means(f.items * width, 0);
    const NoisySlope<false> slope{call.arrays[0], call.arrays[1], {}, f.bins};
    over_frames(call, f, 1, slope, [&](Index item, Index first, Index count, const float* sums) {
        for (Index k = 0; k < f.rank; ++k) {
            along(count, [&](Index at, auto part) INLINED {
                const Index place = k * f.bins + first + at;
                const Vec old = part.load(f.bases[item] + place);
                const Vec factor = 1 + old * load(sums + k * TILE_BINS + at) * (1.f / f.frames);
                const Vec updated = at_least(old * at_least(factor, ROUNDING), MIN_FACTOR), change = old / updated;
                part.store(next.bases[item] + place, updated);
                part.store(changes + item * size + place, change);
                part.store(weighted + item * size + place, old * change);
            });
        }
    });
    for (Index row = 0; row < f.items * f.rank; ++row) {
        means[row / f.rank * width + row % f.rank] = row_sum(changes + row * f.bins, f.bins) / f.bins;
    }
    const NoisySlope<true> scored{call.arrays[0], call.arrays[1], call.arrays[6], f.bins};
    over_bins(call, f, {weighted, size}, 1, scored, [&](Index item, Index, Index frame, const float* sums, Index) {
        along(f.rank, [&](Index at, auto part) INLINED {
            const Vec old = part.load(f.activations[item] + frame * f.rank + at);
            const Vec factor = load(means + item * width + at) + old * load(sums + at) * (1.f / f.bins);
            part.store(next.activations[item] + frame * f.rank + at, old * at_least(factor, ROUNDING));
        });
    });
    normalise(call, next);
}
