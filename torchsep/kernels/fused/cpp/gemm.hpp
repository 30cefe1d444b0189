// Small matrix products whose operands stay in the cache.

constexpr Index TILE_FRAMES = 24, TILE_BINS = 96, PLANE = TILE_FRAMES * TILE_BINS;
// A tile's rows are too short for the CPU to foresee, so the row this many frames on is asked for.
constexpr Index AHEAD = 3;

// The values may lie past the array's end, so their address is worked out as a number.
INLINE void prefetch(const Real* array, Index first, Index count) {
    for (Index at = 0; at < count; at += 64 / sizeof(Real)) {
        __builtin_prefetch(
            reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(array) + sizeof(Real) * (first + at)), 0, 2);
    }
}

// c = start + a b, or c += a b, or c = over / (start + a b). `a` has any strides; the other rows are whole vectors.
struct Product {
    const Real* a;
    Index a_row, a_inner;
    const Real* b;
    Index b_row;
    Real* c;
    Index c_row, inner;
    bool add;
    Real start;
    const Real* over = nullptr;
    Index over_row = 0;
};

enum class Mode { SET, ADD, DIVIDE };

template <Mode How, int Rows, int Vectors>
INLINE void product_tile(const Product& p, Index row, Index column) {
    Vec sums[Rows][Vectors];
    Real* const c = p.c + row * p.c_row + column;
#pragma GCC unroll 8
    for (int r = 0; r < Rows; ++r) {
#pragma GCC unroll 3
        for (int v = 0; v < Vectors; ++v)
            sums[r][v] = How == Mode::ADD ? load(c + r * p.c_row + v * LANES) : all(p.start);
    }
    if constexpr (How == Mode::DIVIDE) {  // the next tile's rows, which are too short for the CPU to foresee
#pragma GCC unroll 8
        for (int r = 0; r < Rows; ++r) prefetch(p.over, (row + r + TILE_FRAMES) * p.over_row + column, Vectors * LANES);
    }
    Index k = 0;
    do {
        const Real *a = p.a + row * p.a_row + k * p.a_inner, *b = p.b + k * p.b_row + column;
#pragma GCC unroll 8
        for (int r = 0; r < Rows; ++r) {
#pragma GCC unroll 3
            for (int v = 0; v < Vectors; ++v) sums[r][v] += a[r * p.a_row] * load(b + v * LANES);
        }
    } while (++k < p.inner);
#pragma GCC unroll 8
    for (int r = 0; r < Rows; ++r) {
#pragma GCC unroll 3
        for (int v = 0; v < Vectors; ++v) {
            if constexpr (How == Mode::DIVIDE)
                sums[r][v] = load(p.over + (row + r) * p.over_row + column + v * LANES) / sums[r][v];
            store(c + r * p.c_row + v * LANES, sums[r][v]);
        }
    }
}

// `p` is a copy, which the stores cannot alias.
template <Mode How, int Rows, int Vectors>
__attribute__((noinline)) void product_columns(const Product p, Index rows, Index first, Index end) {
    Index row = 0;
    for (; row + Rows <= rows; row += Rows) {
        for (Index column = first; column < end; column += Vectors * LANES)
            product_tile<How, Rows, Vectors>(p, row, column);
    }
    for (; row < rows; row += 2) {
        for (Index column = first; column < end; column += Vectors * LANES) {
            row + 1 < rows ? product_tile<How, 2, Vectors>(p, row, column)
                           : product_tile<How, 1, Vectors>(p, row, column);
        }
    }
}

template <Mode How>
void multiply_as(const Product& p, Index rows, Index columns) {
    const Index vectors = pieces(columns, LANES), narrow = vectors % 3 == 1 && vectors > 1 ? 4 : vectors % 3;
    const Index wide = (vectors - narrow) * LANES;
    if (wide) product_columns<How, 4, 3>(p, rows, 0, wide);
    if (narrow > 1) product_columns<How, 6, 2>(p, rows, wide, vectors * LANES);
    if (narrow == 1) product_columns<How, 8, 1>(p, rows, wide, vectors * LANES);
}

inline void multiply(const Product& p, Index rows, Index columns) {
    if (p.over)
        multiply_as<Mode::DIVIDE>(p, rows, columns);
    else if (p.add)
        multiply_as<Mode::ADD>(p, rows, columns);
    else
        multiply_as<Mode::SET>(p, rows, columns);
}
