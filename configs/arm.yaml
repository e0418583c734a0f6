# Inverse dynamics of a simulated four-link arm: from its motion to the torque at its shoulder. Needs no download.
name: Simulated arm
data:
  source: arm
  rows: 12000
  test_rows: 2000
kernel: {type: Matern, nu: 2.5}
