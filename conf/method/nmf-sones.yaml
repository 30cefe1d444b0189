needs: nmf-sones models
good_for: comparison; Kirbiz's NMF on loudness
layers: [nmf-sones]
