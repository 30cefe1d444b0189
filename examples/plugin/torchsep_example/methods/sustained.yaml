needs: a panned mix, or --mixing
good_for: held notes
layers: [lgm, {layer: smooth, reach: 3}]
