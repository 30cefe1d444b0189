// `local_covariance` of two channels: kernels/signal/neighbourhood.py. The last axis has the real part, or both.

inline void local_covariance(const Call& call) {
    const Index frames = call.size('t'), bins = call.size('f'), size = frames * bins, parts = call.size('c');
    const Index height = whole_number(call.numbers[0], "frames must be a count");
    const Index width = whole_number(call.numbers[1], "bins must be a count");
    const Index tiles = pieces(frames, TILE_FRAMES), back = (width - 1) / 2, stride = padded(bins) + width;
    require(parts <= 2, "the result must be real or complex");
    const Buffer shares(padded(bins), 0);
    for (Index bin = 0; bin < bins; ++bin)
        shares[bin] = 1.f / (std::min(bins, bin - back + width) - std::max<Index>(0, bin - back));
    parallel_for(call, call.size('b') * tiles, [&](Index task) {
        const Index item = task / tiles, start = task % tiles * TILE_FRAMES;
        const Buffer sums(4 * stride);
        for (Index frame = start; frame < std::min(start + TILE_FRAMES, frames); ++frame) {
            const Index first = std::max<Index>(0, frame - (height - 1) / 2),
                        end = std::min(frames, frame + height / 2 + 1);
            const float* const spectrum = call.arrays[0][item];
            float *const rows = sums, *const out = call.arrays[1][item];
            std::fill_n(rows, 4 * stride, 0.f);
            along(bins, [&](Index at, auto part) INLINED {
                Matrices total{};
                for (Index other = first; other < end; ++other) {
                    const float* point = spectrum + 2 * (other * bins + at);
                    total = total + outer(load_complex(point, part), load_complex(point + 2 * size, part));
                }
                store_packed(rows + back + at, stride, total, Whole{});
            });
            along(bins, [&](Index at, auto part) INLINED {
                Matrices mean{};
                for (Index shift = 0; shift < width; ++shift)
                    mean = mean + load_packed(rows + at + shift, stride, Whole{});
                mean = mean * (load(shares + at) * (1.f / (end - first)));
                const Complex cross{mean.re * (1 / ROOT_2), mean.im * (1 / ROOT_2)};
                const Complex entries[] = {{mean.a, Vec{}}, cross, conj(cross), {mean.b, Vec{}}};
#pragma GCC unroll 4
                for (Index entry = 0; entry < 4; ++entry) {
                    float* target = out + parts * (entry * size + frame * bins + at);
                    parts == 1 ? part.store(target, entries[entry].re) : store_complex(target, entries[entry], part);
                }
            });
        }
    });
}

// A running sum down the bins, for some columns in each task.
inline void neighbour_sum(const Call& call) {
    const Index bins = call.size('f'), columns = call.size('c'), chunks = pieces(columns, 512);
    const Index reach = whole_number(call.numbers[0] + 1, "reach must be a count") - 1;
    parallel_for(call, call.size('b') * chunks, [&](Index task) {
        const Index first = task % chunks * 512, count = std::min<Index>(512, columns - first);
        const float* values = call.arrays[0][task / chunks] + first;
        float* const out = call.arrays[1][task / chunks] + first;
        const Buffer totals(padded(count), 0);
        for (Index bin = -std::min(reach, bins); bin < bins; ++bin) {
            const Index entering = bin + std::min(reach, bins), leaving = bin - reach - 1;
            along(count, [&](Index at, auto part) INLINED {
                Vec total = load(totals + at);
                if (entering < bins) total += part.load(values + entering * columns + at);
                if (leaving >= 0) total -= part.load(values + leaving * columns + at);
                store(totals + at, total);
                if (bin >= 0) part.store(out + bin * columns + at, total - part.load(values + bin * columns + at));
            });
        }
    });
}
