needs: gmm models
good_for: comparison; Abramson and Cohen's classifying and estimating under one risk
layers: [gmm-risk]
