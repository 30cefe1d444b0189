needs: a song
good_for: comparison; Ozerov 2007, and the voice's filter
layers:
  - segment
  - {layer: song, gains: false}
