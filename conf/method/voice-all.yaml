needs: a song
good_for: comparison; Ozerov 2007, with filters and gains for both
layers:
  - segment
  - {layer: song, filters: true, gains: true}
