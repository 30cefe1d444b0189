needs: a song, mono or stereo
good_for: voice and music; the best quality, with or without --labels
layers:
  - mask-net
  - {layer: melody, follow: estimate, gate: false, windows: [3], iterations: 4, share: 0.25}
  # General models add nothing to that, so this layer runs only with your own, or with song.share set.
  - {layer: song, codebook: -1, learn_from: estimate, states: 32, iterations: 5, rounds: 0, temperature: 15,
     mute: true, share: 0, own_share: 0.2}
  - {layer: stereo, rounds: 2, iterations: 3, share: 0.55}
