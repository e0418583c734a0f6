# Land-surface temperatures from NASA's MODIS, split by Heaton et al. (2019): 105,569 pixels, and 42,740 under cloud.
# The kernel is a rough long range plus a smoother short one, each with a direction of its own.
name: MODIS
data:
  source: table
  path: $TORCHGP_DATA/modis/train.csv.gz
  test_path: $TORCHGP_DATA/modis/test.csv.gz
  target: temperature
kernel: Matern(nu=0.5, rank=1) + Matern(nu=2.5, rank=1)
mean: Polynomial(degree=1)
approximation: vecchia
training: {neighbours: 30, batch_size: 512}
