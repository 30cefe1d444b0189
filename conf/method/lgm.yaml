needs: a panned mix, or --mixing
good_for: a quick, soft result; exact when no more sources than channels
layers: [lgm]
