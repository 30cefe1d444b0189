needs: a song
good_for: comparison; Ozerov 2007, and the voice's filter and gains, its best system
layers:
  - segment
  - song
