seed: 0
device: auto
dtype: float32
compile: auto
progress: auto
band_hz: auto
block_seconds: auto
stft:
  window: sine
  length_ms: 128
  overlap: 0.75
method:
  name: array
  layers:
  - layer: ild-ipd
    alignment: combined
    restarts: 3
    spread: true
    against_noise: true
    before:
    - layer: wpe
      taps: null
      delay: 2
      iterations: 2
      stem: false
    after:
    - layer: noise
      stem: false
    start_iterations: 10
    guided_iterations: 20
    iterations: 0
    newton: true
    tolerance: 1.0e-06
    emphasis: 0.2
    attempts: 4
  - layer: fusion
    members:
    - layer: fastmnmf
      rank: 32
      iterations: 15
      start: magnitude
      start_iterations: 15
      emphasis: 0.2
      models: null
      shared_gains: false
    windows:
    - 1
    - 2
    - 4
    overlap: 0.5
    consistency: 0
run:
  files:
  - source_1.wav
  - source_2.wav
  input: file:///recordings/array.wav
  request: e9a70b21e94917d519b2bcee984a942fbc71adcb8d975aa824152378e54feef8
  gain: 1.0
  labels: null
