# The manual's tables of experiments, for tables.py. A cell joins its column's keys with its row's: conditions, `measure`,
# and `row` if that is not the label. `paper` holds the published figures. A table without rows lists the claims.
arberet-table2:
  experiments: [arberet-table2]
  columns: {drums: {kind: drums}, monophonic: {kind: mono}, polyphonic: {kind: poly}}
  rows:
    lgm-global-gmm: {paper: [12.8, 23.3, 15.0]}
    lgm-gmm: {paper: [13.0, 23.0, 15.7]}
arberet-table3:
  experiments: [arberet-table3]
  columns: {3 sources: {sources: 3}, 4: {sources: 4}, 5: {sources: 5}, 6: {sources: 6}}
  rows:
    duet: {paper: [11.3, 7.9, 5.3, 2.1]}
    lgm: {paper: [14.1, 8.5, 5.5, 2.1]}
    lgm-gmm: {paper: [17.2, 10.6, 7.2, 3.1]}
    lgm-gsmm: {paper: [17.1, 10.7, 7.2, 3.1]}
    lgm-gmm-gmm: {paper: [18.1, 11.0, 7.4, 3.2]}
    lgm-gsmm-gmm: {paper: [19.0, 11.4, 7.5, 3.3]}
    lgm-gsmm-gsmm: {paper: [19.2, 11.4, 7.5, 3.2]}
    lgm-nmf: {paper: [16.7, 10.6, 6.9, 2.8]}
    lgm-nmf-nmf: {paper: [17.7, 11.1, 7.4, 3.1]}
    lgm-nmf-gmm: {paper: [18.6, 11.6, 7.5, 3.3]}
    lgm-mnmf: {paper: [18.8, 12.6, 9.2, 4.9]}
    lgm-mnmf-gmm: {paper: [19.3, 13.5, 9.4, 4.8]}
    lgm-mnmf-gsmm: {paper: [19.6, 14.3, 9.6, 5.1]}
    lgm-mnmf-nmf: {paper: [19.2, 13.1, 9.1, 4.7]}
arberet-table4:
  experiments: [arberet-table4]
  columns: {3 sources: {sources: 3}, 4: {sources: 4}, 5: {sources: 5}, 6: {sources: 6}}
  rows:
    duet: {paper: [9.6, 7.1, 5.4, 3.1]}
    lgm: {paper: [10.1, 7.9, 6.2, 3.5]}
    lgm-gmm: {paper: [10.9, 8.6, 6.5, 3.0]}
    lgm-gsmm: {paper: [11.0, 8.7, 6.6, 3.2]}
    lgm-gmm-gmm: {paper: [7.8, 6.2, 4.9, 2.4]}
    lgm-gsmm-gsmm: {paper: [11.2, 8.9, 6.8, 3.4]}
    duet-mnmf: {paper: [10.8, 8.7, 7.2, 4.6]}
    duet-mnmf-gmm: {paper: [11.3, 9.2, 7.6, 4.6]}
    duet-mnmf-gsmm: {paper: [11.3, 9.3, 7.6, 3.1]}
    duet-mnmf-gsmm-gsmm: {paper: [11.3, 9.5, 7.8, 4.8]}
    lgm-mnmf: {paper: [11.8, 10.1, 8.5, 5.1]}
    lgm-mnmf-gmm: {paper: [11.9, 10.2, 8.6, 5.2]}
    lgm-mnmf-gsmm: {paper: [12.0, 10.3, 8.7, 5.2]}
    lgm-mnmf-gsmm-gsmm: {paper: [12.0, 10.4, 8.8, 5.4]}
arberet-panned-claims:
  experiments: [arberet-table3]
arberet-room-claims:
  experiments: [arberet-table4]
arberet-mnmf-claims:
  experiments: [arberet-mnmf]
arberet-sources:
  experiments: [arberet-sources]
  heading: EM
  columns: {3 sources: {sources: 3}, 4: {sources: 4}, 5: {sources: 5}, 6: {sources: 6}}
  rows:
    SDR, decoupled: {row: decoupled}
    SDR, decoupled twice: {row: decoupled twice}
    SDR, decoupled on the likelihood: {row: likelihood}
    SDR, cyclic: {row: cyclic}
    SDR, global: {row: global}
    seconds, decoupled: {row: decoupled, measure: seconds, digits: 2}
    seconds, decoupled on the likelihood: {row: likelihood, measure: seconds, digits: 2}
    seconds, cyclic: {row: cyclic, measure: seconds, digits: 2}
    seconds, global: {row: global, measure: seconds, digits: 2}
    megabytes, decoupled: {row: decoupled, measure: megabytes, digits: 0}
    megabytes, cyclic: {row: cyclic, measure: megabytes, digits: 0}
    megabytes, global: {row: global, measure: megabytes, digits: 0}
arberet-many-sources:
  experiments: [arberet-many-sources]
  heading: EM
  columns: {6 sources: {sources: 6}, 8: {sources: 8}, 12: {sources: 12}}
  rows:
    SDR, doing nothing: {row: doing nothing}
    SDR, decoupled: {row: decoupled}
    SDR, decoupled on the likelihood: {row: likelihood}
    SDR, cyclic: {row: cyclic}
    SDR, cyclic with 32 states: {row: "cyclic, 32 states"}
    SDR, cyclic GSMM: {row: cyclic GSMM}
    SDR, panned: {row: panned}
    SDR, panned-many: {row: panned-many}
    seconds, cyclic: {row: cyclic, measure: seconds, digits: 2}
    seconds, cyclic with 32 states: {row: "cyclic, 32 states", measure: seconds, digits: 2}
arberet-sources-claims:
  experiments: [arberet-table2, arberet-sources, arberet-many-sources]

elchami-table1:
  experiments: [elchami-table1]
  columns:
    men: {kind: men}
    women: {kind: women}
    no drums: {kind: nodrums}
    drums: {kind: drums}
    SIR of all: {measure: sir}
    SAR of all: {measure: sar}
  rows:
    the paper's EM: {paper: [3.6, 4.4, 4.3, 1.8, 7.0, 8.1]}
    kmeans: {paper: [3.1, 4.0, 4.2, 2.2, 8.3, 7.2]}
    ild-ipd:
    auto:
    the paper's EM, oracle alignment:
    kmeans, oracle alignment:
elchami-claims:
  experiments: [elchami-table1]
elchami-sisec:
  experiments: [elchami-sisec]
  columns: {SDR: {}, ISR: {measure: isr}, SIR: {measure: sir}, SAR: {measure: sar}}
  rows:
    the paper's EM: {paper: [4.3, 7.2, 6.5, 8.6]}
    kmeans: {paper: [4.2, 7.9, 6.6, 9.4]}
    auto:
    the paper's EM, oracle alignment:

ozerov-table1:
  experiments: [ozerov-table1]
  columns: &spans {spans given: {spans: true}, spans found: {spans: false}}
  rows:
    voice-general: {paper: [5.4, 5.4]}
    voice-acoustic: {paper: [11.3, 9.5]}
    voice-filter: {paper: [12.3, 10.2]}
    voice-paper: {paper: [12.8, 10.5]}
    voice-gains: {paper: [12.5, 10.4]}
    voice-all: {paper: [12.2, 10.4]}
    voice-ideal: {paper: [15.9, 15.9]}
    voice-paper, default segmenter:
    voice-paper, spans by melody:
    voice, default models:
ozerov-setting:
  experiments: [ozerov-setting]
  columns: *spans
  rows:
    voice-general:
    voice-paper:
    voice-paper, default segmenter:
    voice-paper, spans by melody:
ozerov-figure5:
  experiments: [ozerov-figure5]
  heading: segmentation
  columns: {equal error rate (%): {}}
  rows:
    frames: {paper: [29]}
    blocks: {paper: [17]}
    blocks, default model:
    melody:
ozerov-figure6:
  experiments: [ozerov-figure6]
  heading: states
  columns:
    general: {row: general}
    adapted, spans found: {row: "adapted, spans found"}
    adapted, spans given: {row: "adapted, spans given"}
  rows:
    "1": {states: 1}
    "2": {states: 2}
    "4": {states: 4}
    "8": {states: 8}
    "16": {states: 16}
    "32": {states: 32}
    "64": {states: 64}
    "128": {states: 128}
ozerov-claims:
  experiments: [ozerov-table1, ozerov-setting, ozerov-figure5, ozerov-figure6]

rapaport-methods:
  experiments: [rapaport-table4-1, rapaport-table4-2, rapaport-table4-5, rapaport-table4-6, rapaport-table4-7, rapaport-table4-8]
  columns: &instruments {piano: {kind: piano}, drums: {kind: drums}}
  rows:
    gmm-map: {paper: [1.3, 9.9]}
    gmm-mmse: {paper: [1.3, 9.9]}
    gsmm-map: {paper: [6.7, 12.7]}
    gsmm-mmse: {paper: [4.9, 12.8]}
    ar-ml: {paper: [-3.0, 9.8]}
    ar-mmse1: {paper: [-7.5, 6.9]}
    ar-mmse2: {paper: [-1.8, 5.9]}
    nmf: {paper: [3.9, 12.2]}
    gsmm-freq: {paper: [7.0, 13.1]}
    gsmm-psd: {paper: [4.1, 11.9]}
    gsmm-freq, learned:
rapaport-states:
  experiments: [rapaport-table4-3, rapaport-table4-4]
  columns: {4 states: {states: 4}, 8: {states: 8}, 16: {states: 16}, 32: {states: 32}, 64: {states: 64}}
  rows:
    gsmm-map, piano: {row: gsmm-map, kind: piano, paper: [4.6, 4.8, 6.7, 6.2, 6.3]}
    gsmm-map, drums: {row: gsmm-map, kind: drums, paper: [11.5, 11.7, 12.7, 12.5, 12.1]}
    nmf, piano: {row: nmf, kind: piano, paper: [2.1, 3.1, 3.9, 3.2, 2.8]}
    nmf, drums: {row: nmf, kind: drums, paper: [11.8, 12.0, 12.2, 11.7, 11.5]}
rapaport-claims:
  experiments: [rapaport-table4-1, rapaport-table4-2, rapaport-table4-3, rapaport-table4-4, rapaport-table4-5, rapaport-table4-6, rapaport-table4-7, rapaport-table4-8]
rapaport-setting:
  experiments: [rapaport-setting]
  columns: {piano trained 20 dB softer: {louder: -20}, as loud: {louder: 0}, 20 dB louder: {louder: 20}}
  rows:
    gmm-map:
    gsmm-map:
    nmf:
    gmm-map, no floor:
    gsmm-map, no floor:
rapaport-setting-claims:
  experiments: [rapaport-setting]
rapaport-survey:
  experiments: [rapaport-survey]
  columns: {speech and piano: {kind: piano}, speech and drums: {kind: drums}, its own kind: {kind: [duo, registers, talkers, ear]}}
  rows:
    untouched:
    harmonic-structures:
    spectral-clustering:
    emd-ica:
    hrtf-bases:
    dct-priors:
    gmm-risk:
    gmm-discriminant:
    nmf-mel:
    nmf-regression:
    nmf-sones:
    max-hmm:
    max-hmm-soft:
    ica-bases:
    isa:
    gmm-windows:
    gmm-wavelet:
    nmf-loudness:
    complex-nmf:
    auto:
rapaport-survey-claims:
  experiments: [rapaport-survey]

defaults-panned:
  experiments: [defaults-panned]
  columns: {drums: {kind: drums}, monophonic: {kind: mono}, polyphonic: {kind: poly}, speech: {kind: speech}, all: {}}
  rows:
    doing nothing: &nothing {row: auto, measure: sdr_of_doing_nothing}
    lgm-gsmm-gsmm, mixing given:
    lgm-mnmf, mixing given:
    lgm-mnmf-gsmm, mixing given:
    auto, mixing given:
    auto:
    counted right: &counted {row: "auto, counting", measure: counted_percent}
defaults-rooms:
  experiments: [defaults-rooms]
  columns: {2 talkers: {sources: 2}, 3: {sources: 3}, 4: {sources: 4}, all: {}}
  rows:
    doing nothing: *nothing
    kmeans:
    ild-ipd:
    ild-ipd-mnmf-gsmm:
    full-rank:
    auto:
    counted right: *counted
defaults-arrays:
  experiments: [defaults-arrays]
  columns:
    2 talkers, 4 microphones: {sources: 2, microphones: 4}
    4 on 4: {sources: 4, microphones: 4}
    2 on 8: {sources: 2, microphones: 8}
    4 on 8: {sources: 4, microphones: 8}
    all: {}
  rows:
    doing nothing: *nothing
    auxiva:
    ilrma:
    fastmnmf:
    auto:
    counted right: *counted
defaults-claims:
  experiments: [defaults-panned, defaults-rooms, defaults-arrays]
