"""The simulated arm against Lagrange's equations, which share no step with Newton-Euler."""

import numpy as np
from scipy.spatial.transform import Rotation

from torchgp.experiment.data.arm import GRAVITY, Arm, simulate

STEP = 1e-4


def poses(arm, angle):
    rotation, origin = Rotation.identity(), np.zeros(3)
    for link, axis in enumerate(arm.axes):
        rotation = rotation * Rotation.from_rotvec(axis * angle[link])
        yield rotation, origin + rotation.apply(arm.centres[link])
        origin = origin + rotation.apply([arm.lengths[link], 0, 0])


def lagrangian(arm, angle, velocity):
    total = 0.0
    ends = zip(poses(arm, angle - STEP * velocity), poses(arm, angle + STEP * velocity), strict=True)
    for mass, inertia, (before, after) in zip(arm.masses, arm.inertias, ends, strict=True):
        spin, speed = (before[0].inv() * after[0]).as_rotvec() / (2 * STEP), (after[1] - before[1]) / (2 * STEP)
        total += 0.5 * mass * speed @ speed + 0.5 * inertia @ spin**2 - mass * GRAVITY * (before[1] + after[1])[2] / 2
    return total


def gradient(function, at, step):
    return np.array([function(at + step * unit) - function(at - step * unit) for unit in np.eye(len(at))]) / (2 * step)


def test_torques_satisfy_lagranges_equations():
    arm = Arm(5)
    angle, velocity, acceleration = np.random.default_rng(0).normal(size=(3, 5))

    def momentum(time):
        now = angle + time * velocity + time**2 * acceleration / 2
        return gradient(lambda rate: lagrangian(arm, now, rate), velocity + time * acceleration, 1.0)

    expected = (momentum(STEP) - momentum(-STEP)) / (2 * STEP)
    expected -= gradient(lambda at: lagrangian(arm, at, velocity), angle, STEP)
    np.testing.assert_allclose(arm.torques(angle[None], velocity[None], acceleration[None])[0], expected, atol=1e-5)


def test_simulation_is_seeded_and_has_the_stated_noise():
    x, torques = simulate(4_000, links=3, noise_std=0.2, seed=1)
    assert np.array_equal(x, simulate(4_000, links=3, noise_std=0.2, seed=1)[0])
    np.testing.assert_allclose((torques - Arm(3).torques(*np.hsplit(x, 3))).std(axis=0), 0.2, rtol=0.05)
