# Water depth at Chichester Bar (Chimet), in metres, every five minutes for 190 days. The last week is forecast.
name: The tide at Chichester Bar
data:
  path: $TORCHGP_DATA/series/tide.csv.gz
  target: depth
  split: chronological
  test_fraction: 0.037
kernel:
  type: Sum
  kernels:
    # The main tides of the moon and the sun, in days: M2, S2 and N2, then the shallow-water tides M4, MS4 and M6.
    - Oscillator(period=0.517525, quality=1000, fixed=[period])
    - Oscillator(period=0.5, quality=1000, fixed=[period])
    - Oscillator(period=0.527431, quality=1000, fixed=[period])
    - Oscillator(period=0.258763, quality=100, fixed=[period])
    - Oscillator(period=0.254306, quality=100, fixed=[period])
    - Oscillator(period=0.172508, quality=30, fixed=[period])
    # Weather, and waves.
    - Matern(nu=0.5)
    - Matern(nu=1.5)
