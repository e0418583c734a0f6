# Table 2.1 of the book, on the SARCOS arm (S. Vijayakumar and S. Schaal), without rigid-body dynamics and LWPR.
# Linear regression is the baseline; the book reports SMSE 0.075 and MSLL -1.29. Its GP is a squared exponential with one
# lengthscale for each input and a subset of 4,096 regressors: 0.011 and -2.25. Fewer regressors show what they cost.
# This is the published split, whose test rows also occur in training; configs/sarcos.yaml has the leak-free one.
name: SARCOS, as in the book
data:
  source: sarcos
  split: published
kernel: SquaredExponential
approximation: {type: inducing, method: subset_of_regressors}
grid:
  approximation.points: [4096, 512]
