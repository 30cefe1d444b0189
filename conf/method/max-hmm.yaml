needs: log-gmm models
good_for: comparison; Roweis's factorial HMM, with binary masks
layers: [max-hmm]
