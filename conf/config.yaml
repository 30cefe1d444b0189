defaults:
  - _self_
  - method: auto

seed: 0
device: auto    # auto, cpu, cuda or cuda:N
dtype: float32  # or float64
compile: auto   # auto, true or false; auto compiles only jobs that are long enough to repay it
progress: auto  # auto, true or false; auto draws a bar on a terminal
stft:
  window: sine  # sine, hann or hamming
  length_ms: 128
  overlap: 0.5
