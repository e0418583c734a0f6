# Monthly CO2 at Mauna Loa (C. D. Keeling and T. P. Whorf), in years and ppm, forecast twenty years ahead.
# The last tenth of the record is held out. Training starts from the values of Rasmussen and Williams (2006).
name: CO2 at Mauna Loa
data:
  path: $TORCHGP_DATA/mauna_loa/co2_1958_2003.csv
  target: co2_ppm
  split: chronological
  test_fraction: 0.1
kernel:
  type: Sum
  kernels:
    # The long rise, a yearly cycle that changes slowly, irregularities over a few years, and weather.
    - SquaredExponential(lengthscale=67, variance=4356)
    - SquaredExponential(lengthscale=90, variance=5.76) * Periodic(lengthscale=1.3, period=1, fixed=[period])
    - RationalQuadratic(lengthscale=1.2, alpha=0.78, variance=0.4356)
    - SquaredExponential(lengthscale=0.1333, variance=0.0324)
noise_variance: 0.0361
forecast: {until: 2024}
