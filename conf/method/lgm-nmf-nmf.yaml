needs: stereo or more; --sources or --mixing
good_for: chords; a second pass over lgm-nmf
layers: [lgm, nmf, nmf]
