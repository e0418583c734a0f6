# The brightness of the star KIC 1430163 over 97 days (NASA Kepler). Its published rotation period is 3.80 ± 0.15 days.
# No period is given: the report's hyperparameters show those that the oscillators find. They miss that period.
name: The rotation of a Kepler star
data:
  path: $TORCHGP_DATA/series/kepler.csv.gz
  target: flux
  noise_std_column: flux_sd
  split: random
kernel: Oscillator + Oscillator + Oscillator
