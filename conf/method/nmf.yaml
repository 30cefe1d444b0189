needs: nmf models
good_for: sources that sound several notes at once
layers:
  # The magnitudes of eq. 2.37, scaled to sum to the mixture. sharpness: 1 is the Wiener filter of eq. 2.34.
  - {layer: bases, sharpness: 0.5}
