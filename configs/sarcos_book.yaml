# The method of the book's table 2.1 on the SARCOS arm (S. Vijayakumar and S. Schaal): a squared exponential with one
# lengthscale for each input, and a subset of 4,096 regressors. The book reports SMSE 0.011 and MSLL -2.25.
# This is the published split, whose test rows also occur in training; configs/sarcos.yaml has the leak-free one.
name: SARCOS, as in the book
data:
  source: sarcos
  split: published
kernel: SquaredExponential
approximation: {type: inducing, points: 4096, method: subset_of_regressors}
