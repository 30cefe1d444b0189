// A real FFT with a signal in each lane, so that a transform, a filter and the way back need not leave the cache.

class Fft {
public:
    // For an even length whose other prime factors are 3 and 5.
    explicit Fft(Index length) : half_(length / 2), roots_(2 * length), places_(half_ + 1) {
        Index rest = half_;
        for (const int radix : {4, 2, 3, 5}) {
            for (; rest > 0 && rest % radix == 0; rest /= radix) radices_.insert(radices_.begin(), radix);
        }
        require(length % 2 == 0 && rest == 1, "the length must be even, with no prime factor above 5");
        for (Index k = 0; k < length; ++k) {
            const double angle = -2 * M_PI * k / length;
            roots_[2 * k] = static_cast<Real>(std::cos(angle)), roots_[2 * k + 1] = static_cast<Real>(std::sin(angle));
        }
        for (Index k = 0; k < half_; ++k) {
            Index digits = k, span = half_;
            for (const int radix : radices_) places_[k] += digits % radix * (span /= radix), digits /= radix;
        }
    }

    // The last few are kept, since their roots take longer than a transform.
    static std::shared_ptr<const Fft> of(Index length) {
        static std::mutex mutex;
        static std::vector<std::shared_ptr<const Fft>> kept;
        const std::lock_guard<std::mutex> lock(mutex);
        for (const auto& plan : kept) {
            if (2 * plan->half_ == length) return plan;
        }
        if (kept.size() == 24) kept.erase(kept.begin());
        return kept.emplace_back(new Fft(length));
    }

    // From `length` vectors of samples, which it overwrites, to length / 2 + 1 complex ones.
    void forward(Real* samples, Real* spectrum) const {
        transform(samples, half_, 0);
        for (Index k = 0; 2 * k <= half_; ++k) {
            const Complex value = get(samples, places_[k]), other = conj(get(samples, places_[half_ - k]));
            const Complex even = (value + other) * all(0.5), odd = turned(value - other) * root(k) * all(0.5);
            put(spectrum, k, even + odd);
            put(spectrum, half_ - k, conj(even - odd));
        }
    }

    // The complex transform of length / 2 values, which it overwrites. Calls emit(k, value) for each of the result.
    template <class Emit>
    INLINE void of_complex(Complex* values, const Emit& emit) const {
        transform(reinterpret_cast<Real*>(values), half_, 0);
        for (Index k = 0; k < half_; ++k) emit(k, get(reinterpret_cast<Real*>(values), places_[k]));
    }

    // The way back, times the length. It overwrites the spectrum, whose `sample` then gives the result.
    void backward(Real* spectrum) const {
        store(spectrum + LANES, Vec{});
        store(spectrum + (2 * half_ + 1) * LANES, Vec{});
        for (Index k = 0; 2 * k <= half_; ++k) {
            const Complex value = get(spectrum, k), other = conj(get(spectrum, half_ - k));
            const Complex even = value + other, odd = turned(value - other) * conj(root(k));
            const Complex low = even - odd, high = conj(even + odd);
            // With real and imaginary parts swapped, the forward transform is the inverse.
            put(spectrum, half_ - k, {high.im, high.re});
            put(spectrum, k, {low.im, low.re});
        }
        transform(spectrum, half_, 0);
    }

    INLINE Vec sample(const Real* result, Index at) const {
        return load(result + (2 * places_[at >> 1] + 1 - (at & 1)) * LANES);
    }

private:
    INLINE static Complex get(const Real* from, Index at) {
        return {load(from + 2 * at * LANES), load(from + (2 * at + 1) * LANES)};
    }
    INLINE static void put(Real* to, Index at, Complex value) {
        store(to + 2 * at * LANES, value.re), store(to + (2 * at + 1) * LANES, value.im);
    }
    INLINE static Complex turned(Complex value) { return {value.im, -value.re}; }  // times -i
    INLINE Complex root(Index k) const { return {all(roots_[2 * k]), all(roots_[2 * k + 1])}; }

    template <int Radix>
    INLINE static void butterfly(Complex (&x)[Radix]) {
        if constexpr (Radix == 2) {
            const Complex first = x[0];
            x[0] = first + x[1], x[1] = first - x[1];
        } else if constexpr (Radix == 3) {
            const Complex both = x[1] + x[2], middle = x[0] - both * all(0.5),
                          side = turned(x[1] - x[2]) * all(0.8660254037844386);
            x[0] = x[0] + both, x[1] = middle + side, x[2] = middle - side;
        } else if constexpr (Radix == 4) {
            const Complex a = x[0] + x[2], b = x[0] - x[2], c = x[1] + x[3], d = turned(x[1] - x[3]);
            x[0] = a + c, x[1] = b + d, x[2] = a - c, x[3] = b - d;
        } else {
            const Vec cos1 = all(0.30901699437494745), cos2 = all(-0.8090169943749475), sin1 = all(0.9510565162951535),
                      sin2 = all(0.5877852522924731);
            const Complex a = x[1] + x[4], b = x[2] + x[3], c = turned(x[1] - x[4]), d = turned(x[2] - x[3]);
            const Complex near = x[0] + a * cos1 + b * cos2, far = x[0] + a * cos2 + b * cos1;
            const Complex near_side = c * sin1 + d * sin2, far_side = c * sin2 - d * sin1;
            x[0] = x[0] + a + b, x[1] = near + near_side, x[4] = near - near_side, x[2] = far + far_side,
            x[3] = far - far_side;
        }
    }

    // One stage of decimation in frequency, on each run of `span` among `count` values.
    template <int Radix>
    void stage(Real* values, Index count, Index span) const {
        const Index part = span / Radix, step = 2 * half_ / span;
        const Real* const roots = roots_.data();
        for (Index start = 0; start < count; start += span) {
            for (Index j = 0; j < part; ++j) {
                Complex x[Radix];
#pragma GCC unroll 5
                for (int q = 0; q < Radix; ++q) x[q] = get(values, start + j + q * part);
                butterfly(x);
#pragma GCC unroll 5
                for (int q = 0; q < Radix; ++q) {
                    const Real* twiddle = roots + 2 * q * j * step;
                    put(values, start + j + q * part, q && j ? x[q] * Complex{all(twiddle[0]), all(twiddle[1])} : x[q]);
                }
            }
        }
    }

    // Depth first until a run fits the first-level cache. Value k ends at places_[k].
    void transform(Real* values, Index count, size_t level) const {
        for (Index span = count; level < radices_.size(); span /= radices_[level++]) {
            const int radix = radices_[level];
            if (radix == 4)
                stage<4>(values, count, span);
            else if (radix == 2)
                stage<2>(values, count, span);
            else if (radix == 3)
                stage<3>(values, count, span);
            else
                stage<5>(values, count, span);
            if (count * LANES <= 2048) continue;
            for (Index start = 0; start < count; start += count / radix)
                transform(values + 2 * start * LANES, count / radix, level + 1);
            return;
        }
    }

    Index half_;
    std::vector<int> radices_;
    std::vector<Real> roots_;
    std::vector<Index> places_;
};

// Calls emit(at, part, row, values) with the values that column(at) has in lane `row`, for up to LANES rows.
template <class Column, class Emit>
INLINE void spill(Index height, Index count, const Column& column, const Emit& emit) {
    along(count, [&](Index at, auto part) INLINED {
        Vec tile[LANES];
#pragma GCC unroll 16
        for (int lane = 0; lane < LANES; ++lane) tile[lane] = at + lane < count ? column(at + lane) : Vec{};
        transpose(tile);
#pragma GCC unroll 16
        for (int row = 0; row < LANES; ++row) {
            if (row < height) emit(at, part, row, tile[row]);
        }
    });
}
