needs: a panned mix, or --mixing
good_for: a first look, at once; binary masks, so audible artefacts
layers: [duet]
