title: "The default method on arrays in measured rooms"
task: measured
mixtures: 10
conditions:
  microphones: [4, 8]
  sources: [2, 4]
rows:
  auxiva:
  ilrma:
  fastmnmf:
  auto:
  auto, counting: {method: auto, given: nothing}
claims:
  - {says: "On arrays, auto beats fastmnmf", row: auto, against: fastmnmf}
