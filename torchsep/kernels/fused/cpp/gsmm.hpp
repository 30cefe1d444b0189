// EM for a GMM or GSMM: kernels/spectral/gsmm.py.

constexpr float MIN_GAIN = 1e-9f, MIN_COUNT = 1e-6f, MIN_RESPONSIBILITY = 1e-15f, MIN_LOG_ODDS = -35.5387764f;

// Turns a frame's joint log-probabilities, padded to whole vectors, into responsibilities. Returns the log of their
// sum.
inline float to_responsibilities(float* log_joint, Index states) {
    const float best = *std::max_element(log_joint, log_joint + states);
    Vec totals{};
    along(states, [&](Index at, auto part) INLINED {
        const Vec share = part.keep(exp(at_least(part.load(log_joint + at, best) - best, MIN_LOG_ODDS)));
        store(log_joint + at, share);
        totals += share;
    });
    const float total = sum(totals);
    for (Index at = 0; at < states; at += LANES) {
        const Vec share = load(log_joint + at) / total;
        store(log_joint + at, share <= MIN_RESPONSIBILITY ? Vec{} : share);
    }
    return best + std::log(total);
}

// Over a frame's bins, the sums of log D + P / D - 1 and of sigma G.
template <bool Scaled>
INLINE std::pair<double, float> state_cost(const float* power, const float* noise, const float* spectrum, float gain,
                                           Index bins) {
    double cost = 0;
    Vec slope{};
    for (Index first = 0; first < bins; first += 120 * LANES) {
        LogSum logs = LogSum::zero();
        Vec excesses{};
        along(std::min<Index>(120 * LANES, bins - first), [&](Index at, auto part) INLINED {
            const Vec shape = part.load(spectrum + first + at), total = gain * shape + part.load(noise + first + at, 1);
            const Vec inverse = 1 / total, excess = part.load(power + first + at, 1) * inverse - 1;
            logs.add(total);
            excesses += excess;
            if (Scaled) slope += shape * inverse * excess;
        });
        cost += sum(logs.total() + excesses);
    }
    return {cost, sum(slope)};
}

inline void gsmm(const Call& call) {
    const Index states = call.size('s'), frames = call.size('t'), bins = call.size('f'), items = call.size('b');
    const Array power = call.arrays[0], noise = call.arrays[1], spectra = call.arrays[3], gains = call.arrays[4];
    const Array responsibilities = call.arrays[5], new_gains = call.arrays[7];
    const bool scaled = call.numbers[0] != 0;
    const Index tiles = pieces(frames, TILE_FRAMES);
    parallel_for(call, items * tiles, [&](Index task) {
        const Index item = task / tiles, start = task % tiles * TILE_FRAMES;
        const Buffer log_joint(padded(states));
        std::vector<double> joint(states), priors(states);
        for (Index s = 0; s < states; ++s) priors[s] = std::log(double{call.arrays[2][item][s]});
        for (Index t = start; t < std::min(start + TILE_FRAMES, frames); ++t) {
            for (Index s = 0; s < states; ++s) {
                const float gain = gains[item][s * frames + t], *row = power[item] + t * bins,
                            *error = noise[item] + t * bins;
                const float* spectrum = spectra[item] + s * bins;
                const auto [cost, slope] = scaled ? state_cost<true>(row, error, spectrum, gain, bins)
                                                  : state_cost<false>(row, error, spectrum, gain, bins);
                joint[s] = priors[s] - cost / call.numbers[1];
                new_gains[item][s * frames + t] =
                    scaled ? at_least(gain * at_least(1 + gain * slope / bins, ROUNDING), MIN_GAIN) : gain;
            }
            const double best = *std::max_element(joint.begin(), joint.end());
            for (Index s = 0; s < states; ++s)
                log_joint[s] = static_cast<float>(std::max(joint[s] - best, 2.0 * MIN_LOG_ODDS));
            call.arrays[6][item][t] =
                static_cast<float>(best + to_responsibilities(log_joint, states) - bins * (1.0 + LOG_PI));
            for (Index s = 0; s < states; ++s) responsibilities[item][s * frames + t] = log_joint[s];
        }
    });
    // Most frames have one likely state, so this pass skips nearly all of the work.
    parallel_for(call, items * states, [&](Index task) {
        const Index item = task / states, s = task % states;
        const float* spectrum = spectra[item] + s * bins;
        const Buffer slope(padded(bins), 0);
        float count = 0, kept = 0;
        for (Index t = 0; t < frames; ++t) {
            const float share = responsibilities[item][s * frames + t], gain = gains[item][s * frames + t];
            if (share == 0) continue;
            const float kept_share = share * (gain / new_gains[item][s * frames + t]), *row = power[item] + t * bins,
                        *error = noise[item] + t * bins;
            count += share, kept += kept_share;
            along(bins, [&](Index at, auto part) INLINED {
                const Vec inverse = 1 / (gain * part.load(spectrum + at) + part.load(error + at, 1));
                store(slope + at,
                      load(slope + at) + (part.load(row + at) * inverse - 1) * inverse * (kept_share * gain));
            });
        }
        call.arrays[9][item][s] = count / frames;
        along(bins, [&](Index at, auto part) INLINED {
            const Vec old = part.load(spectrum + at),
                      factor = (kept + old * load(slope + at)) / at_least(count, MIN_COUNT);
            part.store(call.arrays[8][item] + s * bins + at, load(slope + at));
            part.store(call.arrays[10][item] + s * bins + at,
                       at_least(count > MIN_COUNT ? old * at_least(factor, ROUNDING) : old, FLOOR));
        });
    });
}

// Without noise, the sums over bins are a matrix product, and so are those over frames, while a tile is in the cache.
inline void clean_statistics(const Call& call) {
    const Index states = call.size('s'), frames = call.size('t'), bins = call.size('f'), width = padded(states);
    const Index span = pieces(pieces(frames, TILE_FRAMES), 16) * TILE_FRAMES, tasks = pieces(frames, span);
    const Index length = padded(bins);
    const bool scaled = call.numbers[0] != 0;
    const Buffer inverses(states * bins), turned(bins * width), priors(width, 0), sums(tasks * states * length);
    for (Index item = 0; item < call.size('b'); ++item) {
        const float *power = call.arrays[0][item], *chosen = call.arrays[3][item];
        float* const responsibilities = call.arrays[4][item];
        for (Index s = 0; s < states; ++s) {
            Vec volume{};
            along(bins, [&](Index at, auto part) INLINED {
                const Vec spectrum = part.load(call.arrays[2][item] + s * bins + at, 1);
                part.store(inverses + s * bins + at, 1 / spectrum);
                volume += log(spectrum);
            });
            priors[s] = std::log(call.arrays[1][item][s]) - sum(volume);
        }
        for (Index s = 0; s < states; s += LANES)
            gather(inverses + s * bins, bins, states - s, bins, turned + s, width);
        parallel_for(call, tasks, [&](Index task) {
            const Buffer log_joint(width), pulls(TILE_FRAMES * width), last(TILE_FRAMES * bins + LANES);
            for (Index start = task * span; start < std::min((task + 1) * span, frames); start += TILE_FRAMES) {
                const Index height = std::min(TILE_FRAMES, frames - start);
                const float* tile = power + start * bins;
                if ((start + height) * bins + LANES > frames * bins) {  // whole vectors would reach past the end
                    std::fill_n(std::copy_n(tile, height * bins, &last[0]), LANES, 0.f);
                    tile = last;
                }
                multiply({tile, bins, 1, turned, width, pulls, width, bins, false, 0}, height, width);
                for (Index t = start; t < start + height; ++t) {
                    float* frame_pulls = pulls + (t - start) * width;
                    prefetch(power, (t + TILE_FRAMES) * bins, bins);
                    for (Index at = 0; at < width; at += LANES) {
                        const Vec fit = load(frame_pulls + at),
                                  gain = scaled ? at_least(fit * (1.f / bins), MIN_GAIN) : all(1);
                        store(log_joint + at,
                              load(priors + at) - (scaled ? log(gain) * static_cast<float>(bins) : fit));
                        store(frame_pulls + at, gain);
                    }
                    call.arrays[6][item][t] =
                        to_responsibilities(log_joint, states) - static_cast<float>(bins * (scaled + LOG_PI));
                    along(states, [&](Index at, auto part) INLINED {
                        const Vec share = load(log_joint + at) * (chosen ? chosen[t] : 1);
                        part.store(responsibilities + t * states + at, share);
                        store(frame_pulls + at, share / load(frame_pulls + at));
                    });
                }
                float* const task_sums = sums + task * states * length;
                multiply({pulls, 1, width, tile, bins, task_sums, length, height, start > task * span, 0}, states,
                         bins);
            }
        });
        for (Index s = 0; s < states; ++s) {
            along(bins, [&](Index at, auto part) INLINED {
                Vec total{};
                for (Index task = 0; task < tasks; ++task) total += load(sums + (task * states + s) * length + at);
                part.store(call.arrays[5][item] + s * bins + at, total);
            });
        }
    }
}
