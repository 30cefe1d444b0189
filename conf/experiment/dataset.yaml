title: Your own mixtures, with their references
task: dataset
mixtures: 100000
baseline: untouched
rows:
  untouched: {method: auto, untouched: true}
  auto:
