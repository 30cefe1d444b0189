// kernels/spatial/demixing.py. A task takes a strip of bins, wide enough to use whole lines of the cache.

constexpr Index STRIP_BINS = 128 / sizeof(Real), STRIP = STRIP_BINS / LANES, STRIP_FRAMES = 32;
constexpr Real LEAST_VARIANCE = FLOOR * FLOOR;

struct Strip {
    Index item, first, count;

    Strip(Index task, Index bins)
        : item(task / pieces(bins, STRIP_BINS)),
          first(task % pieces(bins, STRIP_BINS) * STRIP_BINS),
          count(std::min(STRIP_BINS, bins - first)) {}

    // Calls body(vector, bin, part).
    template <class Body>
    INLINE void each(const Body& body) const {
        along(count, [&](Index at, auto part) INLINED { body(at / LANES, first + at, part); });
    }
    // Rows (row, freq) as (vector, row).
    void gather(const Real* rows, Index height, Index bins, Vec* to) const {
        each([&](Index v, Index bin, auto part) INLINED {
            for (Index row = 0; row < height; ++row) to[v * height + row] = part.load(rows + row * bins + bin, 1);
        });
    }
    void gather(const Real* rows, Index height, Index bins, Complex* to) const {
        each([&](Index v, Index bin, auto part) INLINED {
            for (Index row = 0; row < height; ++row)
                to[v * height + row] = load_complex(rows + 2 * (row * bins + bin), part);
        });
    }
    // Asks for a later frame of (row, frame, freq, parts).
    INLINE void expect(const Real* rows, Index height, Index frames, Index bins, Index frame, Index parts) const {
        for (Index row = 0; row < height; ++row)
            prefetch(rows, parts * ((row * frames + frame + AHEAD) * bins + first),
                     parts * STRIP_BINS + 64 / sizeof(Real) - 1);
    }
};

template <class Part>
INLINE void demix_point(const Complex* demixer, const Real* point, Index stride, Index size, Part part, Complex* rows) {
    Complex x[MAX_CHANNELS];
    for (Index c = 0; c < size; ++c) x[c] = load_complex(point + c * stride, part);
    for (Index m = 0; m < size; ++m) rows[m] = dot(demixer + m * size, x, size);
}

INLINE Vec row_variance(const Vec* gains, const Vec* prior, Index sources, Index size, Index m) {
    Vec total{};
    for (Index n = 0; n < sources; ++n) total += gains[n * size + m] * prior[n];
    return at_least(total, LEAST_VARIANCE);
}

// Whether each source has one row to itself, as in AuxIVA and ILRMA. The sums over sources then have one term.
inline bool is_diagonal(const Call& call, Array gains) {
    const Index sources = call.size('n'), size = call.size('m'), bins = call.size('f');
    if (sources != size) return false;
    for (Index item = 0; item < call.size('b'); ++item) {
        for (Index pair = 0; pair < size * size; ++pair) {
            const Real* pair_gains = gains[item] + pair * bins;
            if (pair % (size + 1) && std::any_of(pair_gains, pair_gains + bins, [](Real gain) { return gain != 0; }))
                return false;
        }
    }
    return true;
}

// The weighted sums of the products of rows (frame, row). Each weight has the diagonal, then the pairs under it.
INLINE void add_covariances(const Complex* rows, const Vec* weights, Index size, Index count, Vec* sums, Index width) {
    Vec products[4 * STRIP_FRAMES];
    const Vec* starts[MAX_CHANNELS];
    Vec* places[MAX_CHANNELS];
    const Index diagonal = pieces(size, 2) * 2;
    Index i = 1, j = 0;
    for (Index place = 0; place < width; place += 2) {
        Vec* target = products + place % 4;
        if (place < diagonal) {
            for (Index t = 0; t < count; ++t) {
                target[4 * t] = power(rows[t * size + place]);
                target[4 * t + 1] = power(rows[t * size + std::min(place + 1, size - 1)]);
            }
        } else if (i < size) {
            for (Index t = 0; t < count; ++t) {
                const Complex product = rows[t * size + i] * conj(rows[t * size + j]);
                target[4 * t] = product.re, target[4 * t + 1] = product.im;
            }
            if (++j == i) ++i, j = 0;
        } else {
            for (Index t = 0; t < count; ++t) target[4 * t] = target[4 * t + 1] = Vec{};
        }
        if (place % 4 == 0) continue;
        for (Index m = 0; m < size; ++m)
            starts[m] = weights + m * STRIP_FRAMES, places[m] = sums + m * width + place - 2;
        sum_products(products, starts, size, count, places);
    }
}

// From those sums and the weights' own, the new demixer in the place of the old. Returns the rise of log |det|^2.
inline Vec project_rows(Complex* demixer, const Vec* sums, const Vec* totals, Vec share, Index size, Index width,
                        Real loading) {
    constexpr Index MOST = MAX_CHANNELS;
    Complex floor[triangle(MOST)], lower[triangle(MOST)], back[MOST * MOST], updated[MOST * MOST], row[MOST];
    for (Index i = 0; i < size; ++i) {
        for (Index j = 0; j < size; ++j) back[i * size + j] = {all(i == j), Vec{}};
        for (Index j = 0; j <= i; ++j) {
            Complex total{};
            for (Index c = 0; c < size; ++c) add_product(total, demixer[i * size + c], conj(demixer[j * size + c]));
            floor[triangle(i, j)] = total * all(FLOOR);
        }
    }
    Vec rise{};
    for (Index m = 0; m < size; ++m) {
        const Vec *row_sums = sums + m * width, *pair = row_sums + pieces(size, 2) * 2;
        for (Index i = 0; i < size; ++i) {
            for (Index j = 0; j <= i; ++j) {
                const Complex total = j < i ? Complex{pair[0], pair[1]} : Complex{row_sums[i], Vec{}};
                lower[triangle(i, j)] = (total + floor[triangle(i, j)] * totals[m]) * share;
                pair += j < i ? 2 : 0;
            }
        }
        factorise(lower, size, loading, 0);
        // `back` is the inverse of the update so far, column by column.
        std::copy_n(back + m * size, size, row);
        const Vec growth = at_least(solve(lower, size, row), TINY), scale = 1 / sqrt(growth);
        for (Index i = 0; i < size; ++i) row[i] = conj(row[i]) * scale;
        for (Index i = 0; i < size; ++i) back[m * size + i] = back[m * size + i] * scale;
        for (Index j = 0; j < size; ++j) {
            Complex total{};
            for (Index i = 0; i < size; ++i) add_product(total, row[i], demixer[i * size + j]);
            updated[m * size + j] = total;
            if (j <= m) continue;  // no later row reads those columns
            const Complex overlap = dot(row, back + j * size, size);
            for (Index i = 0; i < size; ++i) back[j * size + i] = back[j * size + i] - back[m * size + i] * overlap;
        }
        rise += log(growth);
    }
    std::copy_n(updated, size * size, demixer);
    return rise;
}

template <int Channels>
void iterative_projection_with(const Call& call) {
    const Index size = Channels ? Channels : call.size('m'), sources = call.size('n');
    const Index frames = call.size('t'), bins = call.size('f'), plane = frames * bins, across = call.size('g');
    require(sources <= MAX_SOURCES && (across == 1 || across == bins), "the variances do not fit");
    const Index width = pieces(pieces(size, 2) * 2 + size * (size - 1), 4) * 4, square = size * size;
    const bool diagonal = is_diagonal(call, call.arrays[3]);
    parallel_for(call, call.size('b') * pieces(bins, STRIP_BINS), [&](Index task) {
        const Strip strip(task, bins);
        const Real *spectrum = call.arrays[0][strip.item], *prior = call.arrays[4][strip.item],
                   *weights = call.arrays[5][strip.item];
        const Many<Complex> demixer(STRIP * square), rows(STRIP * STRIP_FRAMES * size);
        const Many<Vec> gains(STRIP * sources * size), precisions(STRIP * size * STRIP_FRAMES);
        const Many<Vec> sums(STRIP * size * width, 0), totals(STRIP * (size + 1), 0);
        strip.gather(call.arrays[1][strip.item], square, bins, static_cast<Complex*>(demixer));
        strip.gather(call.arrays[3][strip.item], sources * size, bins, static_cast<Vec*>(gains));
        for (Index start = 0; start < frames; start += STRIP_FRAMES) {
            const Index count = std::min(STRIP_FRAMES, frames - start);
            for (Index t = 0; t < count; ++t) {
                const Index frame = start + t;
                strip.expect(spectrum, size, frames, bins, frame, 2);
                if (across > 1) strip.expect(prior, sources, frames, bins, frame, 1);
                if (weights) strip.expect(weights, 1, frames, bins, frame, 1);
                strip.each([&](Index v, Index bin, auto part) INLINED {
                    const Index at = frame * bins + bin;
                    demix_point(demixer + v * square, spectrum + 2 * at, 2 * plane, size, part,
                                rows + (v * STRIP_FRAMES + t) * size);
                    Vec variances[MAX_SOURCES];
                    for (Index n = 0; n < sources; ++n)
                        variances[n] =
                            across > 1 ? part.load(prior + n * plane + at, 1) : all(prior[n * frames + frame]);
                    const Vec weight = weights ? part.load(weights + at, 1) : all(1);
                    totals[v * (size + 1) + size] += weight;
                    for (Index m = 0; m < size; ++m) {
                        const Vec* bin_gains = gains + v * sources * size;
                        const Vec variance = diagonal ? row_variance(bin_gains + m * size, variances + m, 1, size, m)
                                                      : row_variance(bin_gains, variances, sources, size, m);
                        totals[v * (size + 1) + m] += precisions[(v * size + m) * STRIP_FRAMES + t] = weight / variance;
                    }
                });
            }
            for (Index v = 0; v < pieces(strip.count, LANES); ++v) {
                add_covariances(rows + v * STRIP_FRAMES * size, precisions + v * size * STRIP_FRAMES, size, count,
                                sums + v * size * width, width);
            }
        }
        strip.each([&](Index v, Index bin, auto part) {
            Complex* matrix = demixer + v * square;
            Vec* total = totals + v * (size + 1);
            const Vec rise = project_rows(matrix, sums + v * size * width, total, 1 / total[size], size, width,
                                          static_cast<Real>(call.numbers[0]));
            part.store(call.arrays[8][strip.item] + bin, part.load(call.arrays[2][strip.item] + bin) + rise);
            // `totals` now takes the floor of each row's power.
            std::fill_n(total, size, Vec{});
            for (Index entry = 0; entry < square; ++entry) {
                store_complex(call.arrays[6][strip.item] + 2 * (entry * bins + bin), matrix[entry], part);
                total[entry / size] += FLOOR * power(matrix[entry]);
            }
        });
        Real* out = call.arrays[7][strip.item];
        for (Index frame = 0; frame < frames; ++frame) {
            strip.expect(out, size, frames, bins, frame, 1);
            strip.each([&](Index v, Index bin, auto part) INLINED {
                const Index at = frame * bins + bin;
                Complex demixed[MAX_CHANNELS];
                demix_point(demixer + v * square, spectrum + 2 * at, 2 * plane, size, part, demixed);
                for (Index m = 0; m < size; ++m)
                    part.store(out + m * plane + at, power(demixed[m]) + totals[v * (size + 1) + m]);
            });
        }
    });
}

inline void iterative_projection(const Call& call) {
    with_channels(call.size('m'), [&](auto channels) { iterative_projection_with<channels.value>(call); });
}

// The slope of the rows' likelihood, for the passes of factors.hpp. Any `scores` (item, freq) are added to.
template <int Sources, bool Diagonal>
struct RowSlope {
    Array power, gains, weights, scores;
    Index count_of_sources, size, frames, bins;

    INLINE void operator()(Index item, Index frame, Index first, Index count, Real* row) const {
        const Index sources = Sources ? Sources : count_of_sources, start = frame * bins + first;
        for (Index m = 0; m < size; ++m) prefetch(power[item], (m * frames + AHEAD) * bins + start, count);
        along(count, [&](Index at, auto part) INLINED {
            constexpr int MOST = Sources ? Sources : MAX_SOURCES;
            Vec prior[MOST], source_gains[MOST], numerator[MOST], denominator[MOST], cost{};
            LogSum logs = LogSum::zero();
            for (Index n = 0; n < sources; ++n)
                prior[n] = load(row + n * PLANE + at), numerator[n] = denominator[n] = Vec{};
            for (Index m = 0; m < size; ++m) {
                const Index from = Diagonal ? m : 0, to = Diagonal ? m + 1 : sources;
                Vec variance{};
                for (Index n = from; n < to; ++n) {
                    source_gains[n] = part.load(gains[item] + (n * size + m) * bins + first + at, 1);
                    variance += source_gains[n] * prior[n];
                }
                variance = at_least(variance, LEAST_VARIANCE);
                const Vec precision = 1 / variance;
                const Vec ratio = part.load(power[item] + m * frames * bins + start + at) * precision;
                if (scores.data) logs.add(variance), cost += ratio + LOG_PI;
                for (Index n = from; n < to; ++n)
                    numerator[n] += source_gains[n] * (ratio * precision),
                        denominator[n] += source_gains[n] * precision;
            }
            const Vec weight = weights.data ? part.load(weights[item] + start + at) : part.keep(all(1));
            for (Index n = 0; n < sources; ++n) {
                store(row + n * PLANE + at, numerator[n] * weight);
                store(row + (sources + n) * PLANE + at, denominator[n] * weight);
            }
            if (!scores.data) return;
            Real* score = scores[item] + first + at;
            part.store(score, (frame ? part.load(score) : Vec{}) - weight * (cost + logs.total()));
        });
    }
};

INLINE Vec rescaled_by_root(Vec factor, Vec numerator, Vec denominator) {
    return at_least(factor * sqrt(numerator / at_least(denominator, TINY)), MIN_FACTOR);
}

template <int Sources, bool Diagonal>
void row_factors_with(const Call& call) {
    const Factors f = factors_of(call, call.arrays[3], call.arrays[4]);
    const Factors next = factors_of(call, call.arrays[5], call.arrays[6]);
    require(call.size('m') <= MAX_CHANNELS, "there are too many channels");
    RowSlope<Sources, Diagonal> slope{call.arrays[0], call.arrays[1], call.arrays[2], call.arrays[7],
                                      f.sources,      call.size('m'), f.frames,       f.bins};
    const Index rows = f.sources * f.rank, moving = f.sources - (call.numbers[0] != 0);
    over_frames(call, f, 2, slope, [&](Index item, Index first, Index count, const Real* sums) {
        for (Index row = 0; row < rows; ++row) {
            along(count, [&](Index at, auto part) INLINED {
                const Index place = row * f.bins + first + at;
                const Vec numerator = load(sums + row * TILE_BINS + at),
                          denominator = load(sums + (rows + row) * TILE_BINS + at);
                part.store(next.bases[item] + place,
                           rescaled_by_root(part.load(f.bases[item] + place), numerator, denominator));
            });
        }
    });
    slope.scores = {};
    const Factors halfway = factors_of(call, f.activations, next.bases);
    over_bins(call, halfway, next.bases, 2, slope, [&](Index item, Index n, Index frame, const Real* sums, Index step) {
        along(f.rank, [&](Index at, auto part) INLINED {
            const Index place = (n * f.frames + frame) * f.rank + at;
            const Vec old = part.load(f.activations[item] + place);
            part.store(next.activations[item] + place,
                       n < moving ? rescaled_by_root(old, load(sums + at), load(sums + step + at)) : old);
        });
    });
    normalise(call, next);
}

inline void row_factors(const Call& call) {
    if (is_diagonal(call, call.arrays[1])) return row_factors_with<0, true>(call);
    with_sources(call.size('n'), [&](auto sources) { row_factors_with<sources.value, false>(call); });
}

inline void gain_slopes(const Call& call) {
    const Index size = call.size('m'), sources = call.size('n'), frames = call.size('t'), bins = call.size('f');
    require(sources <= MAX_SOURCES, "there are too many sources");
    const Index pairs = sources * size, plane = frames * bins;
    parallel_for(call, call.size('b') * pieces(bins, STRIP_BINS), [&](Index task) {
        const Strip strip(task, bins);
        const Real *powers = call.arrays[0][strip.item], *prior = call.arrays[2][strip.item],
                   *weights = call.arrays[3][strip.item];
        const Many<Vec> gains(STRIP * pairs), sums(STRIP * pairs * 2, 0);
        strip.gather(call.arrays[1][strip.item], pairs, bins, static_cast<Vec*>(gains));
        for (Index frame = 0; frame < frames; ++frame) {
            strip.expect(powers, size, frames, bins, frame, 1);
            strip.expect(prior, sources, frames, bins, frame, 1);
            if (weights) strip.expect(weights, 1, frames, bins, frame, 1);
            strip.each([&](Index v, Index bin, auto part) INLINED {
                const Index at = frame * bins + bin;
                Vec variances[MAX_SOURCES];
                for (Index n = 0; n < sources; ++n) variances[n] = part.load(prior + n * plane + at, 1);
                const Vec weight = weights ? part.load(weights + at) : all(1);
                for (Index m = 0; m < size; ++m) {
                    const Vec precision = 1 / row_variance(gains + v * pairs, variances, sources, size, m);
                    const Vec denominator = weight * precision,
                              numerator = part.load(powers + m * plane + at) * precision * denominator;
                    for (Index n = 0; n < sources; ++n) {
                        Vec* pair_sums = sums + 2 * (v * pairs + n * size + m);
                        pair_sums[0] += variances[n] * numerator, pair_sums[1] += variances[n] * denominator;
                    }
                }
            });
        }
        strip.each([&](Index v, Index bin, auto part) {
            for (Index pair = 0; pair < pairs; ++pair) {
                part.store(call.arrays[4][strip.item] + pair * bins + bin, sums[2 * (v * pairs + pair)]);
                part.store(call.arrays[5][strip.item] + pair * bins + bin, sums[2 * (v * pairs + pair) + 1]);
            }
        });
    });
}

inline void row_images(const Call& call) {
    const Index size = call.size('m'), sources = call.size('n'), frames = call.size('t'), bins = call.size('f');
    require(sources <= MAX_SOURCES && size <= MAX_CHANNELS, "there are too many sources or channels");
    const Index square = size * size, plane = frames * bins;
    parallel_for(call, call.size('b') * pieces(bins, STRIP_BINS), [&](Index task) {
        const Strip strip(task, bins);
        const Real *spectrum = call.arrays[0][strip.item], *prior = call.arrays[4][strip.item];
        Real* images = call.arrays[5][strip.item];
        const Many<Complex> demixer(STRIP * square), mixer(STRIP * square);
        const Many<Vec> gains(STRIP * sources * size);
        strip.gather(call.arrays[1][strip.item], square, bins, static_cast<Complex*>(demixer));
        strip.gather(call.arrays[2][strip.item], square, bins, static_cast<Complex*>(mixer));
        strip.gather(call.arrays[3][strip.item], sources * size, bins, static_cast<Vec*>(gains));
        for (Index frame = 0; frame < frames; ++frame) {
            strip.expect(spectrum, size, frames, bins, frame, 2);
            strip.each([&](Index v, Index bin, auto part) INLINED {
                const Index at = frame * bins + bin;
                const Vec* bin_gains = gains + v * sources * size;
                Complex rows[MAX_CHANNELS], shares[MAX_CHANNELS];
                Vec variances[MAX_SOURCES];
                demix_point(demixer + v * square, spectrum + 2 * at, 2 * plane, size, part, rows);
                for (Index n = 0; n < sources; ++n) variances[n] = part.load(prior + n * plane + at, 1);
                for (Index m = 0; m < size; ++m)
                    rows[m] = rows[m] * (1 / row_variance(bin_gains, variances, sources, size, m));
                for (Index n = 0; n < sources; ++n) {
                    for (Index m = 0; m < size; ++m) shares[m] = rows[m] * (bin_gains[n * size + m] * variances[n]);
                    for (Index c = 0; c < size; ++c) {
                        store_complex(images + 2 * ((n * size + c) * plane + at),
                                      dot(mixer + v * square + c * size, shares, size), part);
                    }
                }
            });
        }
    });
}
