# Forward kinematics of an eight-link arm (A. Schwaighofer): 36,000 training rows of 8 inputs.
name: kin40k
data:
  source: table
  path: $TORCHGP_DATA/kin40k/train.csv.gz
  test_path: $TORCHGP_DATA/kin40k/test.csv.gz
  target: y
kernel: {type: Matern, nu: 2.5}
