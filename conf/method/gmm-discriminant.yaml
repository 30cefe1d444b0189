needs: a gmm-discriminant model
good_for: comparison; Emiya's learned masks for the mixture's states
layers: [gmm-discriminant]
