needs: stereo or more; --sources or --mixing
good_for: music with repeated notes at changing levels
layers: [lgm, gsmm]
