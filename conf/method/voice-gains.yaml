needs: a song
good_for: comparison; Ozerov 2007, and the music's gains too
layers:
  - segment
  - {layer: song, gains: true}
