needs: an nmf-regression model
good_for: comparison; Schmidt and Olsson's regression on sparse activations
layers: [nmf-regression]
