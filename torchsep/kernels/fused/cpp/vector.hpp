// Vectors of LANES numbers of the type Real.

#define INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))

using Array = ArrayOf<Real>;
using Buffer = BufferOf<Real>;
using Call = CallOf<Real>;

constexpr bool IS_DOUBLE = std::is_same_v<Real, double>;
using Int = std::conditional_t<IS_DOUBLE, std::int64_t, std::int32_t>;

// The same constants as in the torch forms.
constexpr Real TINY = std::numeric_limits<Real>::min(), ROUNDING = 100 * std::numeric_limits<Real>::epsilon();
constexpr Real FLOOR = 1e-9, MIN_FACTOR = 1e-12, LOG_PI = 1.1447298858494002, ROOT_2 = 1.4142135623730951;

typedef Real Vec __attribute__((vector_size(sizeof(Real) * LANES)));
typedef Real Unaligned __attribute__((vector_size(sizeof(Real) * LANES), aligned(sizeof(Real)), may_alias));
typedef Int Ints __attribute__((vector_size(sizeof(Real) * LANES)));
using Lanes = std::make_integer_sequence<int, LANES>;

constexpr Index padded(Index count) { return pieces(count, LANES) * LANES; }

INLINE Vec all(Real value) { return value - Vec{}; }
INLINE Vec load(const Real* from) { return *reinterpret_cast<const Unaligned*>(from); }
INLINE void store(Real* to, Vec value) { *reinterpret_cast<Unaligned*>(to) = value; }
// As in torch's clamp, a NaN stays one.
INLINE Vec at_least(Vec value, Real least) { return all(least) > value ? all(least) : value; }
INLINE Real at_least(Real value, Real least) { return least > value ? least : value; }

INLINE Vec sqrt(Vec value) {
    for (int lane = 0; lane < LANES; ++lane)
        value[lane] = IS_DOUBLE ? __builtin_sqrt(value[lane]) : __builtin_sqrtf(value[lane]);
    return value;
}

// Lane n of the result is lane Pick::from(n) of the two vectors laid end to end.
template <class Pick, int... Lane>
INLINE Vec shuffle(Vec first, Vec second, std::integer_sequence<int, Lane...>) {
#if defined(__clang__)
    return __builtin_shufflevector(first, second, Pick::from(Lane)...);
#else
    return __builtin_shuffle(first, second, Ints{Pick::from(Lane)...});
#endif
}

template <int Size, int Odd>
struct Runs {
    static constexpr int from(int lane) { return (lane & ~Size) + Odd * Size + (lane & Size ? LANES : 0); }
};
template <int Odd>
struct Unzip {
    static constexpr int from(int lane) { return 2 * lane + Odd; }
};
template <int High>
struct Zip {
    static constexpr int from(int lane) { return lane / 2 + High * LANES / 2 + lane % 2 * LANES; }
};

template <int Size = LANES / 2>
INLINE Real sum(Vec value) {
    if constexpr (Size == 0)
        return value[0];
    else
        return sum<Size / 2>(value + shuffle<Runs<Size, 1>>(value, value, Lanes{}));
}

template <int Size = LANES / 2>
INLINE void transpose(Vec (&rows)[LANES]) {
#pragma GCC unroll 16
    for (int row = 0; row < LANES; ++row) {
        if (row & Size) continue;
        const Vec first = rows[row], second = rows[row | Size];
        rows[row] = shuffle<Runs<Size, 0>>(first, second, Lanes{});
        rows[row | Size] = shuffle<Runs<Size, 1>>(first, second, Lanes{});
    }
    if constexpr (Size > 1) transpose<Size / 2>(rows);
}

struct Complex {
    Vec re, im;
};

INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator*(Complex a, Vec b) { return {a.re * b, a.im * b}; }
INLINE Complex operator*(Complex a, Complex b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE Complex conj(Complex a) { return {a.re, -a.im}; }
INLINE Vec power(Complex a) { return a.re * a.re + a.im * a.im; }

// The two ways to reach a row: a whole vector, or the few values at its end.
struct Whole {
    INLINE Vec load(const Real* from, Real = 0) const { return *reinterpret_cast<const Unaligned*>(from); }
    INLINE void store(Real* to, Vec value) const { *reinterpret_cast<Unaligned*>(to) = value; }
    INLINE Vec keep(Vec value, Real = 0) const { return value; }
    INLINE Whole pairs(int) const { return {}; }
};

struct Tail {
    Index count;

    INLINE Vec load(const Real* from, Real fill = 0) const {
        Vec value = all(fill);
        for (int lane = 0; lane < LANES; ++lane) {
            if (lane < count) value[lane] = from[lane];
        }
        return value;
    }
    INLINE void store(Real* to, Vec value) const {
        for (int lane = 0; lane < LANES; ++lane) {
            if (lane < count) to[lane] = value[lane];
        }
    }
    INLINE Vec keep(Vec value, Real fill = 0) const {
        Ints lanes;
        for (int lane = 0; lane < LANES; ++lane) lanes[lane] = lane;
        return lanes < static_cast<Int>(count) ? value : all(fill);
    }
    // The first or second vector of as many complex numbers.
    INLINE Tail pairs(int second) const { return {2 * count - second * LANES}; }
};

// Calls body(at, part) for each vector of a row.
template <class Body>
INLINE void along(Index count, const Body& body) {
    Index at = 0;
    for (; at + LANES <= count; at += LANES) body(at, Whole{});
    if (at < count) body(at, Tail{count - at});
}

template <class Part>
INLINE Complex load_complex(const Real* from, Part part) {
    const Vec low = part.pairs(0).load(from), high = part.pairs(1).load(from + LANES);
    return {shuffle<Unzip<0>>(low, high, Lanes{}), shuffle<Unzip<1>>(low, high, Lanes{})};
}

template <class Part>
INLINE void store_complex(Real* to, Complex value, Part part) {
    part.pairs(0).store(to, shuffle<Zip<0>>(value.re, value.im, Lanes{}));
    part.pairs(1).store(to + LANES, shuffle<Zip<1>>(value.re, value.im, Lanes{}));
}

inline Real row_sum(const Real* row, Index count) {
    Vec total{};
    along(count, [&](Index at, auto part) INLINED { total += part.load(row + at); });
    return sum(total);
}

// Up to LANES rows of `count` values, as one vector for each column. Missing rows are zero.
inline void gather(const Real* rows, Index stride, Index height, Index count, Real* columns, Index step = LANES) {
    along(count, [&](Index at, auto part) INLINED {
        Vec tile[LANES];
#pragma GCC unroll 16
        for (int row = 0; row < LANES; ++row) tile[row] = row < height ? part.load(rows + row * stride + at) : Vec{};
        transpose(tile);
#pragma GCC unroll 16
        for (int column = 0; column < LANES; ++column) {
            if (at + column < count) store(columns + (at + column) * step, tile[column]);
        }
    });
}

constexpr Real LOG_2 = 0.6931471805599453;
// The width of the fraction, the bias of the exponent, and the bits of 1, of the fraction and of the root of 1/2.
constexpr int FRACTION = std::numeric_limits<Real>::digits - 1, BIAS = std::numeric_limits<Real>::max_exponent - 1;
constexpr Int ONE_BITS = Int{BIAS} << FRACTION, FRACTION_BITS = (Int{1} << FRACTION) - 1;
constexpr Int ROOT_HALF_BITS = static_cast<Int>(IS_DOUBLE ? 0x3fe6a09e667f3bcd : 0x3f3504f3);

// Of positive normal numbers, by the series of 2 atanh((m - 1) / (m + 1)) for a mantissa m between the roots of 1/2
// and 2.
INLINE Vec log(Vec value) {
    constexpr int LAST_POWER = IS_DOUBLE ? 21 : 9;
    const Ints bits = (Ints)value - ROOT_HALF_BITS;
    const Vec mantissa = (Vec)((bits & FRACTION_BITS) + ROOT_HALF_BITS);
    const Vec z = (mantissa - 1) / (mantissa + 1), square = z * z;
    Vec series = all(Real{2} / LAST_POWER);
#pragma GCC unroll 10
    for (int power = LAST_POWER - 2; power > 0; power -= 2) series = Real{2} / power + square * series;
    return __builtin_convertvector(bits >> FRACTION, Vec) * LOG_2 + z * series;
}

// Of numbers from -87 to 0.
INLINE Vec exp(Vec value) {
    const Ints twos = __builtin_convertvector(value * (1 / LOG_2) - Real{0.5}, Ints);
    const Vec rest = value - __builtin_convertvector(twos, Vec) * LOG_2;
    Vec series = all(1);
#pragma GCC unroll 13
    for (int term = IS_DOUBLE ? 13 : 7; term > 0; --term) series = 1 + series * rest * (Real{1} / term);
    return series * (Vec)((twos + BIAS) << FRACTION);
}

// A sum of up to 120 logarithms in each lane, as a product of mantissas and a sum of exponents.
struct LogSum {
    Vec mantissas;
    Ints exponents;

    INLINE static LogSum zero() { return {all(1), Ints{}}; }
    INLINE void add(Vec value) {
        mantissas *= (Vec)(((Ints)value & FRACTION_BITS) | ONE_BITS);
        exponents += ((Ints)value >> FRACTION) - BIAS;
    }
    INLINE Vec total() const { return log(mantissas) + __builtin_convertvector(exponents, Vec) * LOG_2; }
};

// Calls body(Sources) with a count that is known at compile time where it is small, and 0 otherwise.
template <class Body>
INLINE void with_sources(Index sources, const Body& body) {
    require(sources <= MAX_SOURCES, "there are too many sources");
    if (sources == 2)
        body(std::integral_constant<int, 2>{});
    else if (sources == 3)
        body(std::integral_constant<int, 3>{});
    else if (sources == 4)
        body(std::integral_constant<int, 4>{});
    else
        body(std::integral_constant<int, 0>{});
}
