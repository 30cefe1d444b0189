needs: a song
good_for: comparison; Ozerov 2007, with general models
layers:
  - {layer: song, learn_from: nothing, rounds: 0}
