needs: ar models
good_for: sources whose spectral envelopes differ; the mean of the Wiener filters
layers:
  - scaled
