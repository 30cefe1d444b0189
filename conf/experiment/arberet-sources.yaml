title: "Arberet 2012, Table 1 and beyond: global and decoupled EM by number of sources"
task: panned
mixtures: 10
setup: {kind: poly}
conditions:
  sources: [3, 4, 5, 6]
# Global EM has states ** sources joint states, so at the paper's 8 a mixture of six takes minutes.
rows:
  decoupled: {method: lgm-gmm, overrides: [gmm.states=4]}
  decoupled twice: {method: lgm-gmm-gmm, overrides: [gmm.states=4]}
  global: {method: lgm-global-gmm, overrides: [global-gmm.states=4]}
claims:
  - {says: "Global EM separates 3 sources better", row: global, against: decoupled, where: {sources: 3}}
  - {says: "Global EM separates 4 sources better", row: global, against: decoupled, where: {sources: 4}}
  - {says: "Global EM separates 5 sources better", row: global, against: decoupled, where: {sources: 5}}
  - {says: "Global EM separates 6 sources better", row: global, against: decoupled, where: {sources: 6}}
  - {says: "It beats two decoupled layers, on 4 to 6", row: global, against: decoupled twice, where: {sources: [4, 5, 6]}}
  - {says: "It takes longer, on 4 to 6", row: global, against: decoupled, measure: seconds, where: {sources: [4, 5, 6]}}
  - {says: "It takes more memory, on 4 to 6", row: global, against: decoupled, measure: megabytes, where: {sources: [4, 5, 6]}}
