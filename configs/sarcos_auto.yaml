# The SARCOS arm (S. Vijayakumar and S. Schaal), as in sarcos.yaml, with the model left to torchgp.
name: SARCOS, automatic
data:
  source: sarcos
  split: leak-free
auto: true
