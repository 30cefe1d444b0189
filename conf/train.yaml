defaults:
  - _self_
  - model: auto

seed: 0
device: auto        # auto, cpu, cuda or cuda:N
dtype: float32      # or float64
progress: auto      # auto, true or false
sample_rate: 16000  # the model describes sound up to half of this; files may have any rate
memory_mb: auto     # for spectra on the device (128 on a CPU, half of a GPU's free memory); the rest go to a scratch file
tensorboard: null   # a folder, to log the score after every iteration there
stft:
  window: hamming
  length_ms: 32
  overlap: 0.5
