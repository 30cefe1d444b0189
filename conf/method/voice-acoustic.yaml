needs: a song
good_for: comparison; Ozerov 2007, with the music learned from the pauses
layers:
  - segment
  - {layer: song, rounds: 0}
