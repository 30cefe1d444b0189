needs: a song, mono or stereo
good_for: voice and music; the best quality, with or without --labels
layers:
  - {layer: melody, start: [mask-net], follow: estimate, gate: false, windows: [2], iterations: 4, share: 0.6}
  - {layer: song, codebook: -1, learn_from: estimate, states: 32, iterations: 5, rounds: 0, temperature: 15,
     mute: true, share: 0.15}
  - {layer: stereo, share: 0.3}
