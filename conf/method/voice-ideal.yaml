needs: a song and its true sources, in Python
good_for: comparison; Ozerov 2007, with models of the true sources
layers:
  - {layer: song, learn_from: references, rounds: 0}
