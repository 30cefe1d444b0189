needs: gmm-windows models
good_for: comparison; GMMs over several window lengths
layers: [gmm-windows]
