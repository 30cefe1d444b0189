title: Sources within 20 degrees
task: close-pans
mixtures: 4
seconds: 3
conditions: {sources: [3, 4]}
baseline: duet
rows:
  duet:
  duet-blur:
