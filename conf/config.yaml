defaults:
  - _self_
  - method: auto

seed: 0
device: auto    # auto, cpu, cuda or cuda:N
dtype: float32  # or float64
compile: auto   # accepted for earlier releases' configs; it has no effect
progress: auto  # auto, true or false; auto draws a bar on a terminal
band_hz: auto        # the top of the band that a spatial stack models: auto, a number, or null for all
block_seconds: auto  # the blocks that a long recording is cut into: auto, a number, or null to keep it whole
stft:
  window: sine  # sine, hann or hamming
  length_ms: 128
  overlap: 0.5
