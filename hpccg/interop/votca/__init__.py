"""The files of VOTCA: Rühle et al., J. Chem. Theory Comput. 5, 3211 (2009)."""
