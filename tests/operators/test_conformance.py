"""The tests that `linear_operator` ships for its subclasses, on each kind of ours."""

import unittest

import torch
from linear_operator import settings
from linear_operator.test import linear_operator_test_case as cases

from torchgp import kernels as K


def rows(count, columns=2, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(count, columns, generator=generator, dtype=torch.float64)


class Ours:
    """Their tests use the default dtype, and move an operator's tensors."""

    seed = 0

    def setUp(self):
        super().setUp()
        self.addCleanup(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float64)
        # They expect linear_operator's own defaults, which importing BoTorch changes for the whole process.
        self.enterContext(settings.fast_computations(True, True, True))
        self.enterContext(settings.max_cholesky_size(800))

    def evaluate_linear_op(self, operator):
        return operator.to_dense()


class TestSquare(Ours, cases.LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return K.Matern(0.2, nu=0.5)(rows(6).requires_grad_())


class TestRectangular(Ours, cases.RectangularLinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return K.Matern(0.5)(rows(6).requires_grad_(), rows(5, seed=1).requires_grad_())


class TestBatch(Ours, cases.LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return K.Matern(0.2, nu=0.5, variance=3.0)(rows(6).requires_grad_()).expand(3, 2, 6, 6)


class TestLowRank(Ours, cases.RectangularLinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return K.Polynomial()(rows(33).requires_grad_(), rows(40, seed=1).requires_grad_())


class TestSparse(Ours, cases.RectangularLinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return (K.PiecewisePolynomial(0.2) + K.Linear())(rows(40).requires_grad_())


class TestToeplitz(Ours, cases.RectangularLinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return K.Matern(3.0)(torch.arange(40.0))


class TestKronecker(Ours, cases.RectangularLinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return K.SquaredExponential(2.0)(torch.cartesian_prod(torch.arange(6.0), torch.arange(7.0)))


class TestProduct(Ours, cases.RectangularLinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return K.Matern(0.5)(rows(6).requires_grad_()) * K.Periodic()(rows(6, seed=1))
