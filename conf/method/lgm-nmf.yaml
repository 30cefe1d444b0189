needs: stereo or more; --sources or --mixing
good_for: chords and speech, quickly
layers: [lgm, nmf]
