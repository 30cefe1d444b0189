// The two passes of every NMF update. The model's variances and its slopes exist for one tile of points at a time.
//
// A slope is called as slope(item, frame, first bin, bins, row). It finds source n's variances at row[n * PLANE], and
// leaves there what is to be summed against the other factor; with two `parts`, the second follows the sources' first.

struct Factors {
    Array activations, bases;  // (item, source, frame, rank), (item, source, rank, freq)
    Index items, sources, frames, rank, bins;
    Real floor;
};

inline Factors factors_of(const Call& call, Array activations, Array bases, Real floor = FLOOR) {
    const Index sources = std::max<Index>(call.size('n'), 1);
    return {activations, bases, call.size('b'), sources, call.size('t'), call.size('k'), call.size('f'), floor};
}

// Some bins of each row, as (row, TILE_BINS). The padding keeps the variances positive.
inline void pack_bins(const Real* bases, Index rows, Index bins, Index first, Real* packed) {
    for (Index row = 0; row < rows; ++row) {
        along(std::min(TILE_BINS, bins - first), [&](Index at, auto part) INLINED {
            store(packed + row * TILE_BINS + at, part.load(bases + row * bins + first + at, 1));
        });
    }
}

inline void tile_variances(const Factors& f, Index item, Index frame, Index count, const Real* packed, Real* tile,
                           const Real* over = nullptr) {
    for (Index n = 0; n < f.sources; ++n) {
        const Real* rows = f.activations[item] + (n * f.frames + frame) * f.rank;
        multiply({rows, f.rank, 1, packed + n * f.rank * TILE_BINS, TILE_BINS, tile + n * PLANE, TILE_BINS, f.rank,
                  false, f.floor, over, f.bins},
                 std::min(TILE_FRAMES, f.frames - frame), count);
    }
}

// The slope of the KL divergence: the target over the model.
struct KlRatio {
    Array target;
    Index bins;

    INLINE void operator()(Index item, Index frame, Index first, Index count, Real* row) const {
        const Real* observed = target[item] + frame * bins + first;
        along(count, [&](Index at, auto part) INLINED { store(row + at, part.load(observed + at) / load(row + at)); });
    }
};

template <class Slope>
INLINE void tile_slopes(const Factors& f, Index item, Index frame, Index first, Index count, const Real* packed,
                        Real* tile, const Slope& slope) {
    if constexpr (std::is_same_v<Slope, KlRatio>) {
        // The division can overlap the next products, where whole vectors of the target stay inside it.
        const Index last = std::min(frame + TILE_FRAMES, f.frames) - 1;
        if (last * f.bins + first + padded(count) <= f.frames * f.bins)
            return tile_variances(f, item, frame, count, packed, tile, slope.target[item] + frame * f.bins + first);
    }
    tile_variances(f, item, frame, count, packed, tile);
    for (Index t = 0; t < std::min(TILE_FRAMES, f.frames - frame); ++t)
        slope(item, frame + t, first, count, tile + t * TILE_BINS);
}

// Sums the slopes over frames, against the activations. finish(item, first bin, bins, sums) gets (part, source, rank,
// TILE_BINS).
template <class Slope, class Finish>
void over_frames(const Call& call, const Factors& f, int parts, const Slope& slope, const Finish& finish) {
    const Index chunks = pieces(f.bins, TILE_BINS), size = f.rank * TILE_BINS;
    parallel_for(call, f.items * chunks, [&](Index task) {
        const Index item = task / chunks, first = task % chunks * TILE_BINS,
                    count = std::min(TILE_BINS, f.bins - first);
        const Buffer packed(f.sources * size), tile(parts * f.sources * PLANE), sums(parts * f.sources * size);
        pack_bins(f.bases[item], f.sources * f.rank, f.bins, first, packed);
        for (Index frame = 0; frame < f.frames; frame += TILE_FRAMES) {
            const Index height = std::min(TILE_FRAMES, f.frames - frame);
            tile_slopes(f, item, frame, first, count, packed, tile, slope);
            for (Index plane = 0; plane < parts * f.sources; ++plane) {
                const Real* rows = f.activations[item] + (plane % f.sources * f.frames + frame) * f.rank;
                multiply({rows, 1, f.rank, tile + plane * PLANE, TILE_BINS, sums + plane * size, TILE_BINS, height,
                          frame > 0, 0},
                         f.rank, count);
            }
        }
        finish(item, first, count, sums);
    });
}

// Sums the slopes over bins, against `other`, which is shaped like the bases. finish(item, source, frame, sums, stride)
// gets the first part's (rank,), and any second's `stride` further on.
template <class Slope, class Finish>
void over_bins(const Call& call, const Factors& f, Array other, int parts, const Slope& slope, const Finish& finish) {
    const Index chunks = pieces(f.bins, TILE_BINS), tiles = pieces(f.frames, TILE_FRAMES), width = padded(f.rank);
    const Index size = f.sources * width * TILE_BINS, sets = f.bases.stride || other.stride ? f.items : 1;
    const Buffer packed(sets * chunks * size), turned(sets * chunks * size);
    parallel_for(call, sets * chunks, [&](Index task) {
        const Index item = task / chunks, first = task % chunks * TILE_BINS;
        pack_bins(f.bases[item], f.sources * f.rank, f.bins, first, packed + task * size);
        for (Index n = 0; n < f.sources; ++n) {
            for (Index k = 0; k < f.rank; k += LANES) {
                gather(other[item] + (n * f.rank + k) * f.bins + first, f.bins, f.rank - k,
                       std::min(TILE_BINS, f.bins - first), turned + task * size + n * width * TILE_BINS + k, width);
            }
        }
    });
    parallel_for(call, f.items * tiles, [&](Index task) {
        const Index item = task / tiles, frame = task % tiles * TILE_FRAMES, block = TILE_FRAMES * width;
        const Index height = std::min(TILE_FRAMES, f.frames - frame);
        const Buffer tile(parts * f.sources * PLANE), sums(parts * f.sources * block);
        for (Index chunk = 0; chunk < chunks; ++chunk) {
            const Index first = chunk * TILE_BINS, count = std::min(TILE_BINS, f.bins - first);
            const Index place = (item % sets * chunks + chunk) * size;
            tile_slopes(f, item, frame, first, count, packed + place, tile, slope);
            for (Index plane = 0; plane < parts * f.sources; ++plane) {
                const Real* columns = turned + place + plane % f.sources * width * TILE_BINS;
                multiply({tile + plane * PLANE, TILE_BINS, 1, columns, width, sums + plane * block, width, count,
                          chunk > 0, 0},
                         height, width);
            }
        }
        for (Index n = 0; n < f.sources; ++n) {
            for (Index t = 0; t < height; ++t)
                finish(item, n, frame + t, sums + n * block + t * width, f.sources * block);
        }
    });
}

INLINE Vec rescaled(Vec factor, Vec numerator, Vec denominator) {
    return at_least(numerator / at_least(denominator, TINY) * factor, MIN_FACTOR);
}

// Gives each basis a mean of 1, in place.
inline void normalise(const Call& call, const Factors& f) {
    parallel_for(call, f.items * f.sources, [&](Index task) {
        const Buffer scales(padded(f.rank), 1);
        for (Index k = 0; k < f.rank; ++k) {
            Real* row = f.bases.data + (task * f.rank + k) * f.bins;
            const Real inverse = 1 / (scales[k] = row_sum(row, f.bins) / f.bins);
            along(f.bins, [&](Index at, auto part)
                              INLINED { part.store(row + at, at_least(part.load(row + at) * inverse, MIN_FACTOR)); });
        }
        for (Index t = 0; t < f.frames; ++t) {
            Real* row = f.activations.data + (task * f.frames + t) * f.rank;
            along(f.rank, [&](Index at, auto part) INLINED {
                part.store(row + at, at_least(part.load(row + at) * load(scales + at), MIN_FACTOR));
            });
        }
    });
}
