needs: a song, mono or stereo
good_for: voice and music; the best quality, with or without --labels
layers:
  - melody
  # The trained voice adds what has no pitch, such as consonants.
  - {layer: song, codebook: -1, learn_from: estimate, states: 32, iterations: 5, rounds: 0, temperature: 15,
     mute: true, share: 0.2}
  - stereo
