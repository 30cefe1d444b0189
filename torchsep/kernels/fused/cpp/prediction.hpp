// kernels/spatial/prediction.py. Two taps of two rows meet in the same product as the next two do a frame later, so
// each product is worked out once and summed under every shift of the weights.

// A block of frames stays in the cache while all of its sums are taken.
constexpr Index PREDICTION_FRAMES = 64;

struct Prediction {
    Index channels, rows, frames, delay, taps;
    // Each row of regressors follows `lead` zeros, and the weights come before as many.
    Index lead() const { return delay + taps; }
    Index span() const { return lead() + frames; }
    Index size() const { return rows * taps; }
};

// Adds a block to the lower triangle of the covariance, whose entry tap * rows + row is that row at that tap.
inline void add_covariance(const Prediction& p, const Complex* rows, const Vec* weights, Index count, Complex* lower) {
    for (Index lag = 0; lag < p.taps; ++lag) {
        in_runs(p.taps - lag, [&](auto run, Index tap) {
            for (Index i = 0; i < p.rows; ++i) {
                for (Index j = 0; j < (lag ? p.rows : i + 1); ++j) {
                    const Complex *first = rows + i * p.span() - lag, *second = rows + j * p.span();
                    Complex sums[run.value] = {};
                    for (Index t = 0; t < count; ++t) {
                        const Complex product = first[t] * conj(second[t]);
#pragma GCC unroll 10
                        for (int k = 0; k < run.value; ++k) sums[k] = sums[k] + product * weights[t + tap + k];
                    }
#pragma GCC unroll 10
                    for (int k = 0; k < run.value; ++k) {
                        Complex& entry = lower[triangle((tap + k + lag) * p.rows + i, (tap + k) * p.rows + j)];
                        entry = entry + sums[k];
                    }
                }
            }
        });
    }
}

// Correlates and filters along the frames by overlap-save, which takes a third of the work of going tap by tap.
// A segment has `length` frames, of which the last `hop` are new. Spectra are (point, row, segment).
class Segments {
public:
    Segments(const Prediction& p, Index outputs)
        : p_(p),
          length_(length_for(p.taps)),
          hop_(length_ - p.taps + 1),
          fft_(Fft::of(2 * length_)),
          values_(length_),
          rows_(length_ * point(p.rows * AT_ONCE)),
          others_((length_ + 1) * point(outputs * AT_ONCE)),
          pairs_(length_ * point(p.channels * p.rows)) {}

    // The weighted correlation (channel, tap, row) of each target with each tap of each row.
    void correlate(const Complex* targets, Index target_step, const Complex* rows, const Vec* weights,
                   Complex* out) const {
        const Index pairs = p_.channels * p_.rows;
        std::fill_n(static_cast<Complex*>(pairs_), length_ * point(pairs), Complex{});
        each_group(rows, [&](Index start, Index count) {
            transform_all(p_.channels, start, count, others_, [&](Index c, Index n, Index t) INLINED {
                return n < p_.taps - 1 ? Complex{} : targets[c * target_step + t] * weights[t];
            });
            for (Index q = 0; q < length_; ++q) {
                for (Index c = 0; c < p_.channels; ++c) {
                    Complex target[AT_ONCE], *sums = pairs_ + q * point(pairs) + c * p_.rows;
                    for (Index s = 0; s < count; ++s)
                        target[s] = conj(others_[q * point(p_.channels * AT_ONCE) + c * AT_ONCE + s]);
                    dot_rows(target, rows_ + q * point(p_.rows * AT_ONCE), AT_ONCE, 1, p_.rows, count,
                             [&](Index i, Complex sum) INLINED { sums[i] = sums[i] + sum; });
                }
            }
        });
        for (Index pair = 0; pair < pairs; ++pair) {
            for (Index q = 0; q < length_; ++q) values_[q] = pairs_[q * point(pairs) + pair];
            fft_->of_complex(values_, [&](Index k, Complex value) INLINED {
                if (k < p_.taps) out[pair / p_.rows * p_.size() + k * p_.rows + pair % p_.rows] = value * scale();
            });
        }
    }

    // What each run of `each` rows predicts of each channel, (run, channel, frame), by filters (channel, tap, row).
    void filter(const Complex* rows, const Complex* filters, Index each, Complex* out) const {
        const Index outputs = p_.rows / each * p_.channels, pairs = p_.channels * p_.rows;
        for (Index pair = 0; pair < pairs; ++pair) {
            const Complex* taps = filters + pair / p_.rows * p_.size() + pair % p_.rows;
            for (Index k = 0; k < length_; ++k)
                values_[k] = k < p_.taps ? conj(taps[k * p_.rows]) * scale() : Complex{};
            fft_->of_complex(values_, [&](Index q, Complex value) INLINED { pairs_[q * point(pairs) + pair] = value; });
        }
        each_group(rows, [&](Index start, Index count) {
            for (Index q = 0; q < length_; ++q) {
                for (Index output = 0; output < outputs; ++output) {
                    const Index first = output / p_.channels * each;
                    dot_rows(pairs_ + q * point(pairs) + output % p_.channels * p_.rows + first,
                             rows_ + q * point(p_.rows * AT_ONCE) + first * AT_ONCE, 1, AT_ONCE, count, each,
                             [&](Index s, Complex sum)
                                 INLINED { others_[(output * AT_ONCE + s) * (length_ + 1) + q] = sum; });
                }
            }
            for (Index output = 0; output < outputs; ++output) {
                for (Index s = 0; s < count; ++s) {
                    // A second forward transform gives the frames back in reverse.
                    fft_->of_complex(
                        others_ + (output * AT_ONCE + s) * (length_ + 1), [&](Index k, Complex value) INLINED {
                            const Index fresh = (k ? length_ - k : 0) - (p_.taps - 1), t = start + s * hop_ + fresh;
                            if (fresh >= 0 && t < p_.frames) out[output * p_.frames + t] = value;
                        });
                }
            }
        });
    }

private:
    static constexpr Index AT_ONCE = 8;

    static Index length_for(Index taps) { return taps > 16 ? 4 * length_for(pieces(taps, 4)) : 32; }
    // The room for one point's values. It is odd, so that the points fall in different sets of the cache.
    static Index point(Index values) { return values | 1; }
    Vec scale() const { return all(Real{1} / length_); }

    // The spectra of `count` segments from frame `start`, whose frame n is value(row, n, t) for the recording's frame
    // t.
    template <class Value>
    INLINE void transform_all(Index height, Index start, Index count, Complex* spectra, const Value& value) const {
        for (Index i = 0; i < height; ++i) {
            for (Index s = 0; s < count; ++s) {
                for (Index n = 0, t = start + s * hop_ - (p_.taps - 1); n < length_; ++n, ++t)
                    values_[n] = t < p_.frames ? value(i, n, t) : Complex{};
                fft_->of_complex(values_, [&](Index q, Complex found) INLINED {
                    spectra[q * point(height * AT_ONCE) + i * AT_ONCE + s] = found;
                });
            }
        }
    }

    // Calls body(start, count) for a few segments at a time, with the delayed rows' spectra in `rows_`.
    template <class Body>
    INLINE void each_group(const Complex* rows, const Body& body) const {
        for (Index start = 0; start < p_.frames; start += AT_ONCE * hop_) {
            const Index count = std::min(AT_ONCE, pieces(p_.frames - start, hop_));
            transform_all(p_.rows, start, count, rows_,
                          [&](Index i, Index, Index t) INLINED { return rows[i * p_.span() + t - p_.delay]; });
            body(start, count);
        }
    }

    const Prediction p_;
    const Index length_, hop_;
    const std::shared_ptr<const Fft> fft_;
    const Many<Complex> values_, rows_, others_, pairs_;
};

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
        const Many<Complex> lower(triangle(p.size())), filters(p.channels * p.size());
        const Many<Vec> weights(STRIP * p.span(), 0);
        const Segments segments(p, outputs);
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
        const bool of_itself = call.arrays[0][item] == call.arrays[1][item] && p.channels == p.rows;
        if (!of_itself) copy(call.arrays[0][item], p.channels, planes, outputs * p.frames, p.frames);
        copy(call.arrays[1][item], p.rows, rows + p.lead(), p.rows * p.span(), p.span());
        for (Index t = 0; t < p.frames; ++t) {
            strip.each([&](Index v, Index bin, auto part) INLINED {
                weights[v * p.span() + t] = 1 / part.load(call.arrays[2][item] + t * bins + bin, 1);
            });
        }
        for (Index v = 0; v < pieces(strip.count, LANES); ++v) {
            const Complex* bin_rows = rows + v * p.rows * p.span() + p.lead();
            Complex* plane = planes + v * outputs * p.frames;
            const Vec* bin_weights = weights + v * p.span();
            std::fill_n(static_cast<Complex*>(lower), triangle(p.size()), Complex{});
            for (Index t = 0; t < p.frames; t += PREDICTION_FRAMES)
                add_covariance(p, bin_rows + t, bin_weights + t + p.delay, std::min(PREDICTION_FRAMES, p.frames - t),
                               lower);
            segments.correlate(of_itself ? bin_rows : plane, of_itself ? p.span() : p.frames, bin_rows, bin_weights,
                               filters);
            // For a tap that meets only silence, the solver would magnify the transform's rounding.
            for (Index entry = 0; entry < p.channels * p.size(); ++entry) {
                const Vec energy = lower[triangle(entry % p.size(), entry % p.size())].re;
                filters[entry] = filters[entry] * (energy > 0 ? all(1) : Vec{});
            }
            factorise(lower, p.size(), static_cast<Real>(call.numbers[2]), FLOOR);
            for (Index c = 0; c < p.channels; ++c) solve(lower, p.size(), filters + c * p.size());
            segments.filter(bin_rows, filters, each, plane);
        }
        for (Index row = 0; row < outputs * p.frames; ++row) {
            Real* out = call.arrays[3][item] + 2 * row * bins;
            strip.expect(out, 1, 0, bins, AHEAD, 2);
            strip.each([&](Index v, Index bin, auto part)
                           INLINED { store_complex(out + 2 * bin, planes[v * outputs * p.frames + row], part); });
        }
    });
}
