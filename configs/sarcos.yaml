# Inverse dynamics of the SARCOS arm (S. Vijayakumar and S. Schaal): 21 inputs to the first joint's torque.
# The published test rows also occur in the training file; the leak-free split takes them out of it.
name: SARCOS
data:
  source: sarcos
  split: leak-free
kernel: {type: Matern, nu: 1.5}
