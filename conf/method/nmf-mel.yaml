needs: nmf-mel models
good_for: comparison; Schmidt and Olsson's sparse NMF on mel bands
layers: [nmf-mel]
