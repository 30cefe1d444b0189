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
  voice-paper, default segmenter: {method: voice-paper, default_segmenter: true}
  voice-paper, spans by melody: {method: melody-song}
  voice-gains:
  voice-all:
  voice-ideal:
  voice, default models: {method: voice, model: null}
claims:
  - {says: "Adapting the music gains, with the spans given", row: voice-acoustic, against: voice-general, where: {spans: true}}
  - {says: "Adapting the voice's filter and gains adds to that, with the spans given", row: voice-paper, against: voice-acoustic, where: {spans: true}}
  - {says: "Adapting the music's too changes less than 0.5 dB, with the spans given", row: voice-all, against: voice-paper, where: {spans: true}, within: 0.5}
  - {says: "Adapting the music gains, with the spans found", row: voice-acoustic, against: voice-general, where: {spans: false}}
  - {says: "Adapting the voice's filter and gains adds to that, with the spans found", row: voice-paper, against: voice-acoustic, where: {spans: false}}
  - {says: "Adapting the music's too changes less than 0.5 dB, with the spans found", row: voice-all, against: voice-paper, where: {spans: false}, within: 0.5}
  - {says: Finding the spans costs less than 3 dB, row: voice-paper, where: {spans: false}, but: {spans: true}, by: -3}
  - {says: "Adapting gains, with the spans found by melody", row: "voice-paper, spans by melody", against: voice-general, where: {spans: false}}
  - {says: "Adapting gains, with the spans found by the default segmenter", row: "voice-paper, default segmenter", against: voice-general, where: {spans: false}}
