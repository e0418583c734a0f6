# Hydration free energies in kcal/mol (FreeSolv, D. L. Mobley), from each molecule's SMILES string alone.
name: FreeSolv
data:
  path: $TORCHGP_DATA/freesolv/freesolv.csv
  inputs: [smiles]
  target: expt
kernel: Substring + Constant
