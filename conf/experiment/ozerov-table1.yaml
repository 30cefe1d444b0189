title: "Ozerov 2007, Table I: general and adapted models"
task: songs
mixtures: 10
setup:
  model: gmm
  states: 32
  training: [sample_rate=11025, stft.length_ms=93, model.iterations=50, model.floor=0.01]
conditions:
  spans: [true, false]
rows:
  voice-general:
  voice-acoustic:
  voice-filter:
  voice-paper:
  voice-gains:
  voice-all:
  voice-ideal:
  voice, default models: {method: voice, model: null}
