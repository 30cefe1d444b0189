// The STFT pair, filtering between them, and correlation: kernels/signal/.

struct Framing {
    Index length, hop, frames, samples, bins;
    std::shared_ptr<const Fft> fft;

    explicit Framing(const Call& call)
        : length(call.size('l')),
          hop(whole_number(call.numbers[0], "hop must be a count")),
          frames(call.size('t')),
          samples(call.size('s')),
          bins(call.size('f')),
          fft(Fft::of(length)) {
        require(hop <= length && bins == length / 2 + 1, "the hop and the bins must suit the window");
    }

    Index height(Index frame) const { return std::min<Index>(LANES, frames - frame); }
    Index start(Index frame) const { return (frame + 1) * hop - length; }
    Index reach(Index frame) const { return (height(frame) - 1) * hop + length; }

    // The spectra of up to LANES frames. `work` holds `length` vectors.
    void analyse(const float* signal, const float* window, Index frame, float* work, float* spectrum) const {
        const Index first = start(frame), count = reach(frame);
        if (first >= 0 && first + count <= samples) {
            gather(signal + first, hop, height(frame), length, work);
        } else {
            const Buffer edge(count, 0);
            for (Index at = std::max<Index>(0, -first); at < std::min(count, samples - first); ++at)
                edge[at] = signal[first + at];
            gather(edge, hop, height(frame), length, work);
        }
        for (Index at = 0; at < length; ++at) store(work + at * LANES, load(work + at * LANES) * window[at]);
        fft->forward(work, spectrum);
    }

    // Adds their inverse transforms to the signal. It overwrites the spectrum.
    void overlap_add(float* spectrum, const float* window, Index frame, float* signal) const {
        const Index first = start(frame), count = reach(frame), step = hop;
        const bool inside = first >= 0 && first + count <= samples;
        const Buffer edge(inside ? 0 : count, 0);
        float* const out = inside ? signal + first : edge;
        const float scale = 1.f / length;
        fft->backward(spectrum);
        spill(
            height(frame), length, [&](Index at) INLINED { return fft->sample(spectrum, at) * (window[at] * scale); },
            [&](Index at, auto part, Index row, Vec values)
                INLINED { part.store(out + row * step + at, part.load(out + row * step + at) + values); });
        for (Index at = std::max<Index>(0, -first); !inside && at < std::min(count, samples - first); ++at)
            signal[first + at] += edge[at];
    }

    // Calls body(item, first frame, end) for stretches of frames, never at once for two that overlap.
    template <class Body>
    void by_stretch(const Call& call, Array out, const Body& body) const {
        const Index size = padded(std::max<Index>(16, pieces(length, hop))), pairs = pieces(frames, 2 * size);
        parallel_for(call, call.size('b'), [&](Index item) { std::fill_n(out[item], out.stride, 0.f); });
        for (const Index odd : {0, 1}) {
            parallel_for(call, call.size('b') * pairs, [&](Index task) {
                const Index first = (task % pairs * 2 + odd) * size;
                if (first < frames) body(task / pairs, first, std::min(first + size, frames));
            });
        }
    }
};

inline void analyse(const Call& call) {
    const Framing framing(call);
    const Index groups = pieces(framing.frames, 32), row = 2 * framing.bins;
    parallel_for(call, call.size('b') * groups, [&](Index task) {
        const Index item = task / groups, first = task % groups * 32;
        const Buffer work(framing.length * LANES), spectrum(row * LANES);
        for (Index frame = first; frame < std::min(first + 32, framing.frames); frame += LANES) {
            float* const out = call.arrays[2][item] + frame * row;
            framing.analyse(call.arrays[0][item], call.arrays[1].data, frame, work, spectrum);
            spill(
                framing.height(frame), row, [&](Index at) INLINED { return load(spectrum + at * LANES); },
                [&](Index at, auto part, Index row_index, Vec values)
                    INLINED { part.store(out + row_index * row + at, values); });
        }
    });
}

inline void synthesise(const Call& call) {
    const Framing framing(call);
    const Index row = 2 * framing.bins;
    framing.by_stretch(call, call.arrays[2], [&](Index item, Index first, Index end) {
        const Buffer spectrum(row * LANES);
        for (Index frame = first; frame < end; frame += LANES) {
            gather(call.arrays[0][item] + frame * row, row, framing.height(frame), row, spectrum);
            framing.overlap_add(spectrum, call.arrays[1].data, frame, call.arrays[2][item]);
        }
    });
}

// Each point of the signals' STFTs times its real matrix, and back to signals.
inline void filter(const Call& call) {
    const Framing framing(call);
    const Index rows = call.size('n'), bins = framing.bins, size = 2 * bins * LANES;
    framing.by_stretch(call, call.arrays[4], [&](Index item, Index first, Index end) {
        const Buffer spectra(rows * size), work(size), gains(bins * LANES);
        for (Index frame = first; frame < end; frame += LANES) {
            for (Index n = 0; n < rows; ++n) {
                framing.analyse(call.arrays[0][item] + n * framing.samples, call.arrays[2].data, frame, work,
                                spectra + n * size);
            }
            for (Index n = 0; n < rows; ++n) {
                for (Index m = 0; m < rows; ++m) {
                    gather(call.arrays[1][item] + ((n * rows + m) * framing.frames + frame) * bins, bins,
                           framing.height(frame), bins, gains);
                    for (Index at = 0; at < 2 * bins; ++at) {
                        const Vec term = load(gains + (at >> 1) * LANES) * load(spectra + m * size + at * LANES);
                        store(work + at * LANES, m ? load(work + at * LANES) + term : term);
                    }
                }
                framing.overlap_add(work, call.arrays[3].data, frame, call.arrays[4][item] + n * framing.samples);
            }
        }
    });
}

// The lags around 0 of half the unscaled inverse transform, at this `size`, of each conjugated row.
inline void correlate(const Call& call) {
    const Index rows = call.size('r'), bins = call.size('f'), lags = call.size('l');
    const Index size = whole_number(call.numbers[0], "size must be a count");
    require(2 * bins <= size + 2 && lags <= size, "the size must hold the bins and the lags");
    const auto fft = Fft::of(size);
    parallel_for(call, pieces(rows, LANES), [&](Index group) {
        const Index first = group * LANES, height = std::min<Index>(LANES, rows - first), reach = lags / 2;
        const Buffer spectrum((size + 2) * LANES, 0);
        float* const out = call.arrays[1][first];
        gather(call.arrays[0][first], 2 * bins, height, 2 * bins, spectrum);
        fft->backward(spectrum);
        // Conjugating a spectrum reverses time.
        spill(
            height, lags,
            [&](Index at)
                INLINED { return 0.5f * fft->sample(spectrum, at <= reach ? reach - at : size + reach - at); },
            [&](Index at, auto part, Index row, Vec values) INLINED { part.store(out + row * lags + at, values); });
    });
}
