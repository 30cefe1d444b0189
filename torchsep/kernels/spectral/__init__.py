"""Updates of the GMM, GSMM and NMF."""
