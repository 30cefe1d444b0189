// The forward-backward algorithm of one chain: `chain_posteriors` in kernels/spectral/markov.py.

// The two directions are separate tasks, and up to four items share each pass over the matrix.
inline void forward_backward(const Call& call) {
    const Index states = call.size('s'), frames = call.size('t'), width = padded(states), items = call.size('b');
    const float* transitions = call.arrays[2].data;
    const Buffer matrices(2 * states * width, 0), futures(items * frames * width);
    for (Index s = 0; s < states; ++s) std::copy_n(transitions + s * states, states, matrices + s * width);
    for (Index s = 0; s < states; s += LANES)
        gather(transitions + s * states, states, states - s, states, matrices + states * width + s, width);
    const Index groups = pieces(items, 4);
    parallel_for(call, 2 * groups, [&](Index task) {
        const Index first = task / 2 * 4, height = std::min<Index>(4, items - first);
        const bool backward = task % 2;
        const Buffer beliefs(height * width, 0), predictions(height * width, 1);
        std::vector<double> scores(height);
        for (Index row = 0; row < height && !backward; ++row)
            std::copy_n(call.arrays[1][first + row], states, predictions + row * width);
        for (Index step = 0; step < frames; ++step) {
            const Index t = backward ? frames - 1 - step : step;
            for (Index row = 0; row < height; ++row) {
                const Index item = first + row;
                float *belief = beliefs + row * width, *prediction = predictions + row * width;
                if (backward) std::copy_n(prediction, width, futures + (item * frames + t) * width);
                along(states, [&](Index at, auto part) INLINED {
                    store(belief + at, load(prediction + at) * part.load(call.arrays[0][item] + t * states + at));
                });
                const float total = row_sum(belief, width);
                for (Index at = 0; at < width; at += LANES) store(belief + at, load(belief + at) / total);
                if (backward) continue;
                std::copy_n(belief, states, call.arrays[3][item] + t * states);
                call.arrays[4][item][0] = static_cast<float>(scores[row] += std::log(total));
            }
            multiply(
                {beliefs, width, 1, matrices + backward * states * width, width, predictions, width, states, false, 0},
                height, width);
        }
    });
    parallel_for(call, items, [&](Index item) {
        for (Index t = 0; t < frames; ++t) {
            float *posterior = call.arrays[3][item] + t * states, *future = futures + (item * frames + t) * width;
            along(states, [&](Index at, auto part)
                              INLINED { store(future + at, load(future + at) * part.load(posterior + at)); });
            const float total = row_sum(future, width);
            along(states, [&](Index at, auto part) INLINED { part.store(posterior + at, load(future + at) / total); });
        }
    });
}
