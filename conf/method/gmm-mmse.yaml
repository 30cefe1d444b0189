needs: gmm models
good_for: sources at the levels they were trained at
layers:
  - factorial
