needs: gmm models
good_for: the best from gmm models; fits their levels and tone to the recording
layers:
  - {layer: factorial, overlap: 0.75, temperature: 8, rounds: 5}
