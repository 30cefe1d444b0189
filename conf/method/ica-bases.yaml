needs: ica models
good_for: comparison; Jang and Lee's basis functions in time
layers: [ica-bases]
