import json

import pytest
import torch

import torchgp as tg
from torchgp import kernels as K, means, priors
from torchgp.io.spec import from_spec
from torchgp.model.description import to_spec

X = torch.linspace(0, 1, 12, dtype=torch.float64).reshape(6, 2)


@pytest.mark.parametrize(
    ("text", "kernel"),
    [
        ("Matern", K.Matern()),
        ("Matern(nu=3/2, lengthscale=[1, 2e-1], fixed=[variance])", K.Matern([1, 0.2], nu=1.5, fixed=["variance"])),
        (
            "2 * Linear + 0.5 + Periodic(period=3, columns=[-1])",
            2 * K.Linear() + 0.5 + K.Periodic(period=3, columns=-1),
        ),
        ("(Linear + 1)**2 *\n Matern", (K.Linear() + 1) ** 2 * K.Matern()),
        (
            "Matern(bounds={lengthscale: (0.1, inf)}, priors={variance: LogNormal(median=1, sigma=2)})",
            K.Matern(bounds={"lengthscale": (0.1, float("inf"))}, priors={"variance": priors.LogNormal(1, 2)}),
        ),
    ],
)
def test_expression_equals_python_and_survives_json(text, kernel):
    parsed = from_spec(text, "kernel")
    again = from_spec(json.loads(json.dumps(to_spec(parsed, "kernel"), allow_nan=False)), "kernel")
    assert repr(parsed) == repr(again) == repr(kernel)
    assert torch.equal(again(X).to_dense(), kernel(X).to_dense())


def test_the_keyword_tells_a_mean_from_a_kernel_of_the_same_name():
    gp = from_spec(to_spec(from_spec({"type": "GP", "kernel": "Polynomial(degree=2)", "mean": "Polynomial"})))
    assert (type(gp.kernel), type(gp.mean)) == (K.Polynomial, means.Polynomial)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("print(end='ran')", "Unknown kernel 'print'"),
        ("math.sqrt(x=2)", "not allowed"),
        ("Matern(nu=[x for x in (1,)])", "not allowed"),
        ("Matern(lengthscale=lambda: 1)", "not allowed"),
        ("Matern - Linear", "not allowed"),
        ("Matern(1.5)", "by keyword"),
        ("Matern(", "Cannot parse"),
        ("Matern ** 9 ** 9", "exponent"),
        ("Matern(nu='high')", "nu"),
        ("Kernel", "base class"),
        ("Power(kernel=Matern)", "exponent"),
        ("3", "names nothing"),
        ("Linear+" * 2_000 + "1", "10,000 characters"),
        ("(" * 300 + "Linear" + ")" * 300, "Cannot parse"),
        ("(" * 30 + "Linear" + ")**1" * 30, "24 levels"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message, capsys):
    with pytest.raises(tg.InputError, match=message):
        from_spec(text, "kernel")
    assert not capsys.readouterr().out


def test_limit_on_parts():
    with pytest.raises(tg.InputError, match="1,000 parts"):
        from_spec({"type": "Sum", "kernels": ["Constant"] * 1_000}, "kernel")
