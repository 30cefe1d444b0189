title: "Arberet 2012, Table 1 and beyond: global, cyclic and decoupled EM by number of sources"
task: panned
mixtures: 10
setup: {kind: poly}
conditions:
  sources: [3, 4, 5, 6]
# Global EM has states ** sources joint states, so at the paper's 8 a mixture of six takes minutes.
rows:
  decoupled: {method: lgm-gmm, overrides: [gmm.states=4]}
  decoupled twice: {method: lgm-gmm-gmm, overrides: [gmm.states=4]}
  likelihood: {method: lgm-gmm, overrides: [gmm.states=4, gmm.evidence=likelihood]}
  cyclic: {method: lgm-cyclic-gmm, overrides: [cyclic-gmm.states=4]}
  global: {method: lgm-global-gmm, overrides: [global-gmm.states=4]}
claims:
  - {says: "Global EM separates 3 sources better", row: global, against: decoupled, where: {sources: 3}}
  - {says: "Global EM separates 4 sources better", row: global, against: decoupled, where: {sources: 4}}
  - {says: "Global EM separates 5 sources better", row: global, against: decoupled, where: {sources: 5}}
  - {says: "Global EM separates 6 sources better", row: global, against: decoupled, where: {sources: 6}}
  - {says: "It beats two decoupled layers, on 4 to 6", row: global, against: decoupled twice, where: {sources: [4, 5, 6]}}
  - {says: "Cyclic EM is at most 0.25 dB under global EM, on 3 sources", row: cyclic, against: global, by: -0.25, where: {sources: 3}}
  - {says: "The same on 4", row: cyclic, against: global, by: -0.25, where: {sources: 4}}
  - {says: "The same on 5", row: cyclic, against: global, by: -0.25, where: {sources: 5}}
  - {says: "The same on 6", row: cyclic, against: global, by: -0.25, where: {sources: 6}}
  - {says: "Decoupled EM on the likelihood is too, on 3 to 6", row: likelihood, against: global, by: -0.25}
  - {says: "Global EM takes longer than decoupled EM, on 4 to 6", row: global, against: decoupled, measure: seconds, where: {sources: [4, 5, 6]}}
  - {says: "It takes more memory, on 4 to 6", row: global, against: decoupled, measure: megabytes, where: {sources: [4, 5, 6]}}
