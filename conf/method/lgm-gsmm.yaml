needs: a panned mix, or --mixing
good_for: music with repeated notes at changing levels
layers: [lgm, gsmm]
