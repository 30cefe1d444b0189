needs: any audio
good_for: taking the late reverberation out; the stems are direct and reverb
layers: [{layer: wpe, iterations: 3, stem: true}]
