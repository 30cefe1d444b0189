// kernels/spatial/prediction.py. Two taps of two rows meet in the same product as the next two do a frame later, so
// each product is worked out once and summed under every shift of the weights.

constexpr Index PREDICTION_FRAMES = 48;

struct Prediction {
    Index channels, rows, frames, delay, taps;
    // Each row of regressors follows `lead` zeros, and the weights come before as many.
    Index lead() const { return delay + taps; }
    Index span() const { return lead() + frames; }
    Index size() const { return rows * taps; }
};

// For up to two pairs of rows, sums[k][pair] += the sum over t of first(t) conj(second(t)) weights(t + k).
inline void add_lagged(const Complex* const (&first)[2], const Complex* const (&second)[2], const Vec* weights,
                       Index shifts, Index count, Vec* sums, const Vec** starts, Vec** places) {
    Vec products[4 * PREDICTION_FRAMES];
    for (Index t = 0; t < count; ++t) {
        for (int pair = 0; pair < 2; ++pair) {
            const Complex product = first[pair][t] * conj(second[pair][t]);
            products[4 * t + 2 * pair] = product.re, products[4 * t + 2 * pair + 1] = product.im;
        }
    }
    for (Index k = 0; k < shifts; ++k) starts[k] = weights + k, places[k] = sums + 4 * k;
    sum_products(products, starts, shifts, count, places);
}

// The lower triangle of the covariance, whose entry tap * rows + row is that row at that tap.
inline void lagged_covariance(const Prediction& p, const Complex* rows, const Vec* weights, Complex* lower) {
    struct Pair {
        Index i, j;
    };
    std::vector<Pair> pairs;
    std::vector<const Vec*> starts(p.taps);
    std::vector<Vec*> places(p.taps);
    const Many<Vec> sums(4 * p.taps * pieces(p.rows * p.rows, 2));
    for (Index lag = 0; lag < p.taps; ++lag) {
        pairs.clear();
        for (Index i = 0; i < p.rows; ++i) {
            for (Index j = 0; j < (lag ? p.rows : i + 1); ++j) pairs.push_back({i, j});
        }
        if (pairs.size() % 2) pairs.push_back(pairs.back());
        const Index shifts = p.taps - lag, count = static_cast<Index>(pairs.size());
        std::fill_n(static_cast<Vec*>(sums), 2 * shifts * count, Vec{});
        for (Index start = 0; start < p.frames; start += PREDICTION_FRAMES) {
            const auto row = [&](Index index) { return rows + index * p.span() + p.lead() + start; };
            for (Index n = 0; n < count; n += 2) {
                add_lagged({row(pairs[n].i) - lag, row(pairs[n + 1].i) - lag}, {row(pairs[n].j), row(pairs[n + 1].j)},
                           weights + start + p.delay, shifts, std::min(PREDICTION_FRAMES, p.frames - start),
                           sums + 2 * n * shifts, starts.data(), places.data());
            }
        }
        for (Index n = 0; n < count; ++n) {
            for (Index k = 0; k < shifts; ++k) {
                const Vec* entry = sums + 4 * (n / 2 * shifts + k) + 2 * (n % 2);
                lower[triangle((k + lag) * p.rows + pairs[n].i, k * p.rows + pairs[n].j)] = {entry[0], entry[1]};
            }
        }
    }
}

// out[k] += the sum over t of row(t - k) factor(t), for `Taps` taps.
template <int Taps>
INLINE void add_taps(const Complex* row, const Complex* factors, Index frames, Complex* out, Index stride) {
    Complex sums[Taps] = {};
    for (Index t = 0; t < frames; ++t) {
#pragma GCC unroll 4
        for (int k = 0; k < Taps; ++k) add_product(sums[k], row[t - k], factors[t]);
    }
    for (int k = 0; k < Taps; ++k) out[k * stride] = sums[k];
}

// One channel's filter, from the covariance's factor. `spare` holds a row.
inline void fit_filter(const Prediction& p, const Complex* target, const Complex* rows, const Vec* weights,
                       const Complex* lower, Complex* filter, Complex* spare) {
    for (Index t = 0; t < p.frames; ++t) spare[t] = conj(target[t]) * weights[t];
    for (Index i = 0; i < p.rows; ++i) {
        const Complex* row = rows + i * p.span() + p.lead() - p.delay;
        Index k = 0;
        for (; k + 4 <= p.taps; k += 4) add_taps<4>(row - k, spare, p.frames, filter + k * p.rows + i, p.rows);
        for (; k + 2 <= p.taps; k += 2) add_taps<2>(row - k, spare, p.frames, filter + k * p.rows + i, p.rows);
        if (k < p.taps) add_taps<1>(row - k, spare, p.frames, filter + k * p.rows + i, p.rows);
    }
    solve(lower, p.size(), filter);
}

template <int Frames>
INLINE void filter_frames(const Prediction& p, const Complex* rows, const Complex* filter, Index count, Complex* out) {
    Complex sums[Frames] = {};
    for (Index i = 0; i < count; ++i) {
        for (Index k = 0; k < p.taps; ++k) {
            const Complex tap = conj(filter[k * p.rows + i]), *row = rows + i * p.span() - k;
#pragma GCC unroll 4
            for (int t = 0; t < Frames; ++t) add_product(sums[t], tap, row[t]);
        }
    }
    std::copy_n(sums, Frames, out);
}

inline void delayed_prediction(const Call& call) {
    const Prediction p{call.size('c'), call.size('r'), call.size('t'),
                       whole_number(call.numbers[0], "delay must be a count"),
                       whole_number(call.numbers[1], "taps must be a count")};
    const Index bins = call.size('f'), groups = call.size('g'), each = p.rows / groups, outputs = groups * p.channels;
    require(each * groups == p.rows && p.size() <= 1024 && p.delay <= 1024, "the rows and taps do not fit");
    parallel_for(call, call.size('b') * pieces(bins, STRIP_BINS), [&](Index task) {
        const Strip strip(task, bins);
        const Index item = strip.item;
        // Whole strips are copied in and out, since one vector would use half of each line that it fetches.
        const Many<Complex> rows(STRIP * p.rows * p.span()), planes(STRIP * outputs * p.frames);
        const Many<Complex> lower(triangle(p.size())), filters(p.channels * p.size()), spare(p.frames);
        const Many<Vec> weights(STRIP * p.span(), 0);
        const auto copy = [&](const Real* from, Index height, Complex* to, Index vector, Index span) {
            for (Index i = 0; i < height; ++i) {
                for (Index t = 0; t < p.frames; ++t) {
                    const Real* frame = from + 2 * (i * p.frames + t) * bins;
                    strip.expect(frame, 1, 0, bins, AHEAD, 2);
                    strip.each([&](Index v, Index bin, auto part)
                                   INLINED { to[v * vector + i * span + t] = load_complex(frame + 2 * bin, part); });
                }
            }
        };
        for (Index i = 0; i < STRIP * p.rows; ++i) std::fill_n(rows + i * p.span(), p.lead(), Complex{});
        copy(call.arrays[0][item], p.channels, planes, outputs * p.frames, p.frames);
        copy(call.arrays[1][item], p.rows, rows + p.lead(), p.rows * p.span(), p.span());
        for (Index t = 0; t < p.frames; ++t) {
            strip.each([&](Index v, Index bin, auto part) INLINED {
                weights[v * p.span() + t] = 1 / part.load(call.arrays[2][item] + t * bins + bin, 1);
            });
        }
        for (Index v = 0; v < pieces(strip.count, LANES); ++v) {
            const Complex* bin_rows = rows + v * p.rows * p.span();
            Complex* plane = planes + v * outputs * p.frames;
            lagged_covariance(p, bin_rows, weights + v * p.span(), lower);
            factorise(lower, p.size(), static_cast<Real>(call.numbers[2]), FLOOR);
            for (Index c = 0; c < p.channels; ++c)
                fit_filter(p, plane + c * p.frames, bin_rows, weights + v * p.span(), lower, filters + c * p.size(),
                           spare);
            for (Index t = 0; t < p.frames; t += p.frames - t < 4 ? 1 : 4) {
                for (Index output = 0; output < outputs; ++output) {
                    const Index first = output / p.channels * each;
                    const Complex* start = bin_rows + first * p.span() + p.lead() - p.delay + t;
                    const Complex* filter = filters + output % p.channels * p.size() + first;
                    if (p.frames - t < 4)
                        filter_frames<1>(p, start, filter, each, plane + output * p.frames + t);
                    else
                        filter_frames<4>(p, start, filter, each, plane + output * p.frames + t);
                }
            }
        }
        for (Index row = 0; row < outputs * p.frames; ++row) {
            Real* out = call.arrays[3][item] + 2 * row * bins;
            strip.expect(out, 1, 0, bins, AHEAD, 2);
            strip.each([&](Index v, Index bin, auto part)
                           INLINED { store_complex(out + 2 * bin, planes[v * outputs * p.frames + row], part); });
        }
    });
}
