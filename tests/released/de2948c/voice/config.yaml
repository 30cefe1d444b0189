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
  overlap: 0.5
method:
  name: voice
  layers:
  - layer: melody
    threshold: 4.7
    gate: false
    windows:
    - 3
    rank: 20
    iterations: 4
    start:
    - layer: mask-net
      overlap: 0.15
    follow: estimate
    share: 0.5
  - layer: song
    codebook: -1
    overlap: null
    estimator: mmse
    temperature: 15
    hmm: false
    rounds: 0
    filters:
    - true
    - false
    gains:
    - true
    - false
    exact_states: 65536
    sweeps: 10
    learn_from: estimate
    relevance: 0.0
    states: 32
    iterations: 5
    mute: true
    share: 0
    own_share: 0.2
  - layer: stereo
    rounds: 1
    iterations: 1
    share: 0.5
run:
  files:
  - voice.wav
  - music.wav
  input: file:///recordings/voice.wav
  request: 99c005a7e84ebe200a89986f5809d987ee85cca9a403003579abc1b3b39ee16e
  gain: 1.0
  labels: 446b9b89d42942f2ad35c3b5b9cb27bccee2f76fe0d7adc005522192f0a85381
