// kernels/spectral/kmeans.py. The points are read where they lie, which BLAS would first pack.

inline void centre_products(const Call& call) {
    const Index rows = call.size('r'), points = call.size('p'), features = call.size('f'), width = padded(rows);
    const Buffer turned(features * width);
    for (Index item = 0; item < call.size('b'); ++item) {
        for (Index r = 0; r < rows; r += LANES)
            gather(call.arrays[0][item] + r * features, features, rows - r, features, turned + r, width);
        parallel_for(call, pieces(points, TILE_BINS), [&](Index task) {
            const Index first = task * TILE_BINS, count = std::min(TILE_BINS, points - first);
            const float* const from = call.arrays[1][item] + first * features;
            const Buffer tile(count * width);
            multiply({from, features, 1, turned, width, tile, width, features, false, 0}, count, width);
            for (Index r = 0; r < rows; ++r) {
                for (Index p = 0; p < count; ++p) call.arrays[2][item][r * points + first + p] = tile[p * width + r];
            }
        });
    }
}

// Few points are members of any one cluster, and the others are skipped.
inline void member_sums(const Call& call) {
    const Index rows = call.size('r'), points = call.size('p'), features = call.size('f');
    parallel_for(call, call.size('b'), [&](Index item) {
        const Index width = padded(features);
        const Buffer sums(rows * width, 0);
        for (Index first = 0; first < points; first += TILE_BINS) {
            for (Index r = 0; r < rows; ++r) {
                for (Index p = first; p < std::min(first + TILE_BINS, points); ++p) {
                    const float share = call.arrays[0][item][r * points + p],
                                *point = call.arrays[1][item] + p * features;
                    if (share == 0) continue;
                    along(features, [&](Index at, auto part) INLINED {
                        store(sums + r * width + at, load(sums + r * width + at) + share * part.load(point + at));
                    });
                }
            }
        }
        for (Index r = 0; r < rows; ++r) std::copy_n(sums + r * width, features, call.arrays[2][item] + r * features);
    });
}
