needs: nmf models, and each source's filter
good_for: comparison; Pearlmutter and Zador's sparse dictionaries at one ear
layers: [hrtf-bases]
