// Linear algebra on many channels, with one frequency bin in each lane.

constexpr int MAX_CHANNELS = 16;

template <class T>
class Many {
public:
    explicit Many(Index count) : buffer_(count * Index{sizeof(T) / sizeof(Real)}) {}
    Many(Index count, Real value) : buffer_(count * Index{sizeof(T) / sizeof(Real)}, value) {}
    operator T*() const { return reinterpret_cast<T*>(static_cast<Real*>(buffer_)); }

private:
    Buffer buffer_;
};

// Separate statements, so that each becomes one fused multiply-add.
INLINE void add_product(Complex& total, Complex a, Complex b) {
    total.re += a.re * b.re, total.re -= a.im * b.im;
    total.im += a.re * b.im, total.im += a.im * b.re;
}

INLINE Complex dot(const Complex* a, const Complex* b, Index count) {
    Complex total{};
    for (Index k = 0; k < count; ++k) add_product(total, a[k], b[k]);
    return total;
}

// How many complex sums the registers hold. AVX-512 has twice as many of those.
constexpr int REGISTER_SUMS = sizeof(Vec) == 64 ? 10 : 5;

// Calls body(Size, first) for runs that cover `count` things, each as long as the registers allow.
template <int Most = REGISTER_SUMS, class Body>
INLINE void in_runs(Index count, const Body& body, Index first = 0) {
    for (; first + Most <= count; first += Most) body(std::integral_constant<int, Most>{}, first);
    if constexpr (Most > 1) {
        if (first < count) in_runs<Most - 1>(count, body, first);
    }
}

// Calls emit(row, sum) with the sum over k of one[k] many[row][k], for each row.
template <class Emit>
INLINE void dot_rows(const Complex* one, const Complex* many, Index row_step, Index k_step, Index rows, Index count,
                     const Emit& emit) {
    in_runs<std::min(REGISTER_SUMS, 8)>(rows, [&](auto run, Index first) {
        Complex sums[run.value] = {};
        for (Index k = 0; k < count; ++k) {
#pragma GCC unroll 8
            for (int r = 0; r < run.value; ++r) add_product(sums[r], one[k], many[(first + r) * row_step + k * k_step]);
        }
#pragma GCC unroll 8
        for (int r = 0; r < run.value; ++r) emit(first + r, sums[r]);
    });
}

// For a[t][4] and the rows b[j][t], out[j][i] += the sum over t of a[t][i] b[j][t].
template <int Rows>
INLINE void sum_tile(const Vec* a, const Vec* const* b, Index count, Vec* const* out) {
    Vec sums[Rows][4] = {};
    for (Index t = 0; t < count; ++t) {
#pragma GCC unroll 3
        for (int j = 0; j < Rows; ++j) {
#pragma GCC unroll 4
            for (int i = 0; i < 4; ++i) sums[j][i] += a[4 * t + i] * b[j][t];
        }
    }
#pragma GCC unroll 3
    for (int j = 0; j < Rows; ++j) {
#pragma GCC unroll 4
        for (int i = 0; i < 4; ++i) out[j][i] += sums[j][i];
    }
}

inline void sum_products(const Vec* a, const Vec* const* b, Index rows, Index count, Vec* const* out) {
    Index j = 0;
    for (; rows - j == 3 || rows - j > 4; j += 3) sum_tile<3>(a, b + j, count, out + j);
    for (; j + 2 <= rows; j += 2) sum_tile<2>(a, b + j, count, out + j);
    if (j < rows) sum_tile<1>(a, b + j, count, out + j);
}

constexpr Index triangle(Index row, Index column = 0) { return row * (row + 1) / 2 + column; }

// Cholesky's factor of a lower triangle, in its place, with reciprocals on the diagonal. That is first raised by the
// share `loading`, half of which no pivot falls under.
inline void factorise(Complex* lower, Index size, Real loading, Real floor) {
    for (Index i = 0; i < size; ++i) {
        Complex* row = lower + triangle(i);
        Vec pivot = row[i].re * (1 + loading) + floor;
        const Vec least = at_least(pivot * (loading / 2), TINY);
        for (Index j = 0; j < i; ++j) {
            const Complex* other = lower + triangle(j);
            Complex total{};
            for (Index k = 0; k < j; ++k) add_product(total, row[k], conj(other[k]));
            row[j] = (row[j] - total) * other[j].re;
            pivot -= power(row[j]);
        }
        row[i] = {1 / sqrt(least > pivot ? least : pivot), Vec{}};
    }
}

// Solves A x = b in the place of b, for the factor of A. Returns b^H x.
inline Vec solve(const Complex* lower, Index size, Complex* x) {
    Vec quadratic{};
    for (Index i = 0; i < size; ++i) {
        x[i] = (x[i] - dot(lower + triangle(i), x, i)) * lower[triangle(i, i)].re;
        quadratic += power(x[i]);
    }
    for (Index i = size - 1; i >= 0; --i) {
        const Complex solved = x[i] = x[i] * lower[triangle(i, i)].re;
        for (Index k = 0; k < i; ++k) x[k] = x[k] - conj(lower[triangle(i, k)]) * solved;
    }
    return quadratic;
}

// Calls body(Channels) with a count that is known at compile time where it is common, and 0 otherwise.
template <class Body>
INLINE void with_channels(Index channels, const Body& body) {
    require(channels <= MAX_CHANNELS, "there are too many channels");
    if (channels == 2)
        body(std::integral_constant<int, 2>{});
    else if (channels == 4)
        body(std::integral_constant<int, 4>{});
    else
        body(std::integral_constant<int, 0>{});
}
