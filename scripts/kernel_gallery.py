"""Draws the galleries of docs/kernels.md: each kernel's formula, its profile, and three samples from its prior.

python scripts/kernel_gallery.py
"""

import io
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image

import torchgp as tg
from torchgp import kernels as K

FOLDER = Path(__file__).parents[1] / "docs" / "images"
COLOURS = ("#1f5fa8", "#e08214", "#4d9a4f")
LINE, UNIT = np.linspace(-3, 3, 301), np.linspace(0, 1, 301)
PLANE = np.column_stack([LINE, np.sin(2 * LINE)])


def dip(x):
    return 1.2 - 1.1 * torch.exp(-((x - 1) ** 2))


class Gaussian(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mean, self.log_std = (torch.nn.Parameter(torch.zeros(())) for _ in range(2))

    def forward(self, x):
        return -(((x - self.mean) / self.log_std.exp()) ** 2) / 2 - self.log_std


def kernels_on_numbers():
    se, matern = K.SquaredExponential(0.5), K.Matern(0.7, nu=1.5)
    return [
        ("SquaredExponential", r"\exp(-r^2/2)", se, LINE),
        (
            "Matern, ν = 0.8",
            r"\frac{2^{1-\nu}}{\Gamma(\nu)} z^\nu K_\nu(z),\ z = \sqrt{2\nu}\,r",
            K.Matern(nu=0.8),
            LINE,
        ),
        ("GammaExponential, γ = 1.5", r"\exp(-r^\gamma)", K.GammaExponential(gamma=1.5), LINE),
        ("RationalQuadratic, α = 0.5", r"(1 + r^2/2\alpha)^{-\alpha}", K.RationalQuadratic(0.4, alpha=0.5), LINE),
        ("PiecewisePolynomial, q = 1", r"(1-r)_+^3 (3r+1)", K.PiecewisePolynomial(1.5, q=1), LINE),
        ("Bessel, ν = 0.5", r"\Gamma(\nu+1)(2/r)^\nu J_\nu(r)", K.Bessel(0.15, nu=0.5), LINE),
        ("Periodic", r"\exp(-2\sin^2(\pi\tau/p)/\ell^2)", K.Periodic(period=2), LINE),
        ("Cosine", r"\cos(2\pi\tau/p)", K.Cosine(2), LINE),
        ("Harmonics", r"\Sigma_j\, j^{-2}\cos(2\pi j\tau/p)", K.Harmonics(2), LINE),
        ("Oscillator, quality 4", r"e^{-a\tau}(\cos\eta\tau + a\sin(\eta\tau)/\eta)", K.Oscillator(1, quality=4), LINE),
        ("Periodized exponential", r"\Sigma_m\, k(\tau + mp)", K.Periodized(K.Matern(0.6, nu=0.5), 2), LINE),
        ("Constant", "1", K.Constant(), LINE),
        ("Linear", r"x^\top \Sigma x'", K.Linear(), LINE),
        ("Polynomial, degree 3", r"(c + x^\top \Sigma x')^p", K.Polynomial(3, weight_variance=0.3), LINE),
        (
            "NeuralNetwork",
            r"\frac{2}{\pi}\arcsin(2s_{xx'}/\sqrt{(1+2s_{xx})(1+2s_{x'x'})})",
            K.NeuralNetwork(20, bias_variance=4),
            LINE,
        ),
        (
            "ModulatedSquaredExponential",
            r"c\,\exp(-x^2/2\sigma_m^2 - \tau^2/2\sigma_s^2 - x'^2/2\sigma_m^2)",
            K.ModulatedSquaredExponential(0.15, envelope=0.8),
            LINE,
        ),
        ("Gibbs", r"\sqrt{2\ell\ell'/(\ell^2+\ell'^2)}\,\exp(-\tau^2/(\ell^2+\ell'^2))", K.Gibbs(dip), LINE),
        (
            "PaciorekSchervish, Matern",
            r"|\Sigma|^{1/4}|\Sigma'|^{1/4}|\bar\Sigma|^{-1/2} k(\sqrt{Q})",
            K.PaciorekSchervish(K.Matern(nu=1), dip),
            LINE,
        ),
        ("Wiener", r"\min(x, x')", K.Wiener(), UNIT),
        ("BrownianBridge", r"\min(x, x') - xx'", K.BrownianBridge(), UNIT),
        ("Sum", "k_1 + k_2", K.Linear() + se, LINE),
        ("Product", "k_1 k_2", K.SquaredExponential(1.5) * K.Periodic(period=0.8), LINE),
        ("Power", "k^p", K.Cosine(3) ** 3, LINE),
        ("Warped, u = exp x", "k(u(x), u(x'))", K.Warped(K.SquaredExponential(), torch.exp), LINE),
        (
            "Rescaled, a = sigmoid 2x",
            "a(x)\\,k(x, x')\\,a(x')",
            K.Rescaled(matern, lambda x: torch.sigmoid(2 * x)),
            LINE,
        ),
        ("Normalized polynomial", r"k(x,x')/\sqrt{k(x,x)\,k(x',x')}", K.Normalized(K.Polynomial(5)), LINE),
        ("Convolved exponential", r"\iint h(x,z)\,k(z,z')\,h(x',z')", K.Convolved(K.Matern(nu=0.5), 0.1), LINE),
        ("Manhattan, along (x, sin 2x)", r"\exp(-\Sigma_d |\tau_d|/\ell_d)", K.Manhattan(), PLANE),
        (
            "ColumnWarp",
            "k(u(x), u(x'))",
            K.ColumnWarp(matern, knots=[[-2, 0, 1, 2]], slopes=[[1, 8, 1]]),
            LINE,
        ),
        ("Additive, along (x, sin 2x)", r"\Sigma_d\, k_d", K.Additive(se), PLANE),
        ("ANOVA, along (x, sin 2x)", r"\Sigma_d\, k_d + \Sigma_{d<e}\, k_d k_e", K.ANOVA(se), PLANE),
        ("Fisher, of a Gaussian", r"\phi(x)^\top F^{-1} \phi(x')", K.Fisher(Gaussian(), information=[1, 2]), LINE),
    ]


def kernels_on_strings():
    """Along a chain of strings, each of which differs from the one before it by one character."""
    generator, chain = np.random.default_rng(0), ["ab ba cab abc a bc ca acb b ab"]
    for place in generator.permutation([place for place, symbol in enumerate(chain[0]) if symbol != " "]):
        chain.append(chain[-1][:place] + generator.choice(list("def")) + chain[-1][place + 1 :])
    trees = ["(S " + " ".join(f"(W {' '.join(word)})" for word in string.split()[:5]) + ")" for string in chain]
    classes = K.MarkovChain(examples=chain[:8]), K.MarkovChain(examples=chain[-8:])
    return [
        ("BagOfCharacters", r"\Sigma_c\, n_c(x)\,n_c(x')", K.BagOfCharacters(), chain),
        ("BagOfWords", r"\Sigma_w\, \mathrm{idf}_w^2\, n_w(x)\,n_w(x')", K.BagOfWords(tfidf=True), chain),
        ("Spectrum, k = 3", r"\Sigma_{|s|=k}\, n_s(x)\,n_s(x')", K.Spectrum(3), chain),
        ("Substring", r"\Sigma_s\, \lambda^{|s|} n_s(x)\,n_s(x')", K.Substring(0.8), chain),
        ("Mismatch, k = 3", r"\Sigma_{|s|=k}\, m_s(x)\,m_s(x')", K.Mismatch(3), chain),
        ("Subsequence, k = 3", r"\Sigma_{|u|=k}\, \phi_u(x)\,\phi_u(x')", K.Subsequence(3), chain),
        ("Subtree", r"\Sigma_t\, \lambda^{|t|} n_t(x)\,n_t(x')", K.Subtree(), trees),
        ("Fisher, of a MarkovChain", r"\phi(x)^\top F^{-1} \phi(x')", K.Fisher(K.MarkovChain()), chain),
        ("TOP", r"v(x)\,v(x') + \nabla v(x) \cdot \nabla v(x')", K.TOP(*classes), chain),
    ]


def draw(entries, name, columns):
    rows = -(-len(entries) // columns)
    figure = Figure(figsize=(3.1 * columns, 1.5 * rows), dpi=90)
    for number, (title, formula, kernel, x) in enumerate(entries):
        left, bottom = number % columns / columns, 1 - (number // columns + 1) / rows
        profile, samples = (
            figure.add_axes((left + start / columns, bottom + 0.14 / rows, width / columns, 0.54 / rows))
            for start, width in ((0.04, 0.34), (0.42, 0.54))
        )
        text = isinstance(x[0], str)
        along, anchor = (np.arange(len(x)), 0) if text else (x.reshape(len(x), -1)[:, 0], 175)
        profile.plot(along, kernel(x).to_dense()[anchor].detach(), color="black", linewidth=1)
        profile.axvline(along[anchor], color="0.75", linewidth=0.6)
        for sample, colour in zip(tg.GP(kernel).sample(x, 3, seed=number), COLOURS, strict=True):
            samples.plot(along, sample, color=colour, linewidth=0.9)
        figure.text(left + 0.04 / columns, bottom + 0.89 / rows, title, fontsize=9, weight="bold")
        figure.text(left + 0.04 / columns, bottom + 0.75 / rows, f"${formula}$", fontsize=9)
        for axes in (profile, samples):
            axes.axhline(0, color="0.75", linewidth=0.6, zorder=0)
            axes.set(yticks=[], xticks=[along[0], along[-1]])
            axes.tick_params(labelsize=7, length=2, pad=1)
            axes.spines[["left", "right", "top"]].set_visible(False)
    buffer = io.BytesIO()
    figure.savefig(buffer)
    Image.open(buffer).convert("RGB").quantize(96, Image.Quantize.FASTOCTREE).save(FOLDER / name, optimize=True)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    draw(kernels_on_numbers(), "kernels.png", 4)
    draw(kernels_on_strings(), "string-kernels.png", 3)
