needs: dct models
good_for: comparison; Beierholm's priors on DCT coefficients
layers: [dct-priors]
