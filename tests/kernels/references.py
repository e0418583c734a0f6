"""Each kernel's formula in plain NumPy, SciPy or brute force, sharing no code with torchgp."""

import itertools
import math
from collections import Counter

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist


def pairwise(function):
    return lambda a, b: np.array([[function(p, q) for q in b] for p in a], dtype=float)


def radial(profile, lengthscale):
    return lambda a, b: profile(cdist(a / lengthscale, b / lengthscale))


def gaussian(r):
    return np.exp(-(r**2) / 2)


def matern(nu):
    def profile(r):
        z = np.sqrt(2 * nu) * np.where(r == 0, 1, r)
        return np.where(r == 0, 1, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z))

    return profile


def rational(alpha):
    return lambda r: (1 + r**2 / (2 * alpha)) ** -alpha


def bessel(nu):
    def profile(r):
        z = np.where(r == 0, 1, r)
        return np.where(r == 0, 1, special.gamma(nu + 1) * (2 / z) ** nu * special.jv(nu, z))

    return profile


def wendland(dimensions):
    j = dimensions // 2 + 3
    return lambda r: np.maximum(1 - r, 0) ** (j + 2) * ((j**2 + 4 * j + 3) * r**2 + (3 * j + 6) * r + 3) / 3


def periodized(profile, lengthscale, period, images=3000):
    shifts = period * np.arange(-images, images + 1)
    return pairwise(lambda p, q: profile(abs((p - q)[:, None] + shifts) / lengthscale).sum(1).prod())


def neural_network(covariance):
    def entry(p, q):
        p, q = np.append(1, p), np.append(1, q)
        scale = np.sqrt((1 + 2 * p @ covariance @ p) * (1 + 2 * q @ covariance @ q))
        return 2 / np.pi * np.arcsin(2 * p @ covariance @ q / scale)

    return pairwise(entry)


def bump_network(width, envelope):
    """The integral on the first line of 4.30, column by column."""
    u = np.linspace(-12, 12, 2401)[:, None]
    density = gaussian(u / envelope) / (envelope * math.sqrt(2 * math.pi))
    return pairwise(
        lambda p, q: (0.01 * (gaussian((p - u) / width) * gaussian((q - u) / width) * density).sum(0)).prod()
    )


def gibbs(lengthscales):
    def entry(p, q):
        a, b = lengthscales(p) * np.ones(len(p)), lengthscales(q) * np.ones(len(q))
        return np.sqrt(2 * a * b / (a**2 + b**2)).prod() * np.exp(-((p - q) ** 2 / (a**2 + b**2)).sum())

    return pairwise(entry)


def paciorek(profile, matrix):
    def entry(p, q):
        a, b, det = matrix(p), matrix(q), np.linalg.det
        distance = np.sqrt((p - q) @ np.linalg.solve((a + b) / 2, p - q))
        return 2 ** (len(p) / 2) * (det(a) * det(b)) ** 0.25 * det(a + b) ** -0.5 * profile(distance)

    return pairwise(entry)


def tanh_network(weights, x, hidden):
    split = (x.shape[-1] + 1) * hidden
    first, last = weights[:split].reshape(-1, hidden), weights[split:].reshape(hidden, -1)
    return np.tanh(first[0] + x @ first[1:] / math.sqrt(x.shape[-1])) @ last / math.sqrt(hidden)


def anova(kernels, variances):
    def matrix(a, b):
        each = [kernel(a[:, [d]], b[:, [d]]) for d, kernel in enumerate(kernels)]
        groups = ((v, group) for r, v in enumerate(variances, 1) for group in itertools.combinations(each, r))
        return sum(variance * np.prod(group, axis=0) for variance, group in groups)

    return matrix


def blurred(kernel, offsets, weights):
    """The covariance of Σ weights · f(x + offsets)."""
    return pairwise(lambda p, q: weights @ kernel(p + offsets, q + offsets) @ weights)


def counted(features):
    def entry(p, q):
        a, b = features(p), features(q)
        return sum(value * b.get(key, 0) for key, value in a.items())

    return pairwise(entry)


def grams(string, length):
    return [string[start : start + length] for start in range(len(string) - length + 1)]


def all_substrings(decay, longest=1000):
    def features(string):
        found = Counter(gram for length in range(1, min(len(string), longest) + 1) for gram in grams(string, length))
        return {gram: count * decay ** (len(gram) / 2) for gram, count in found.items()}

    return counted(features)


def mismatch(length, mismatches, alphabet):
    def features(string):
        pairs = itertools.product(itertools.product(alphabet, repeat=length), grams(string, length))
        return Counter(word for word, gram in pairs if sum(map(str.__ne__, word, gram)) <= mismatches)

    return lambda a, b: counted({string: features(string) for string in [*a, *b]}.get)(a, b)


def subsequences(length, decay):
    def features(string):
        found = Counter()
        for places in itertools.combinations(range(len(string)), length):
            found["".join(string[place] for place in places)] += decay ** (places[-1] - places[0] + 1)
        return found

    return lambda a, b: counted({string: features(string) for string in [*a, *b]}.get)(a, b)


def markov_scores(examples, order):
    """Exercise 4.5.12's scores by (context, character), with add-one smoothing; None stands for anything unseen."""

    def steps(string):
        return [(string[max(0, place - order) : place], string[place]) for place in range(len(string))]

    seen = Counter(step for string in examples for step in steps(string))
    contexts, symbols = ([*sorted({step[part] for step in seen}), None] for part in (0, 1))
    totals = {context: sum(seen[context, symbol] + 1 for symbol in symbols) for context in contexts}
    theta = {(c, s): (seen[c, s] + 1) / totals[c] for c in contexts for s in symbols}

    def scores(string):
        own = [(c if c in contexts else None, s if s in symbols else None) for c, s in steps(string)]
        counts, visits = Counter(own), Counter(context for context, _ in own)
        log_prob = sum(math.log(theta[step]) for step in own)
        return np.array([counts[step] / value - visits[step[0]] for step, value in theta.items()]), log_prob

    blocks = [
        totals[c] / len(examples) * (np.diag([1 / theta[c, s] for s in symbols]) - 1) for c in contexts
    ]  # E[n(context)] times the covariance of one step's score.
    return scores, blocks


def random_tree(generator, depth=3):
    children = [
        random_tree(generator, depth - 1) if depth and generator.random() < 0.7 else str(generator.choice(list("xyA")))
        for _ in range(generator.integers(1, 3))
    ]
    return (str(generator.choice(list("AB"))), *children)


def bracketed(tree):
    return tree if isinstance(tree, str) else f"({' '.join(map(bracketed, tree))})"


def fragments(trees, decay):
    """Lists every fragment of every tree, with its size."""

    def rooted(node):
        choices = [[(c, 0)] if isinstance(c, str) else [(c[0], 0), *rooted(c)] for c in node[1:]]
        return [((node[0], *(f for f, _ in each)), 1 + sum(n for _, n in each)) for each in itertools.product(*choices)]

    def everywhere(node):
        return [] if isinstance(node, str) else rooted(node) + [f for child in node[1:] for f in everywhere(child)]

    found = {bracketed(tree): Counter(everywhere(tree)) for tree in trees}
    return counted({s: {f: n * decay ** (f[1] / 2) for f, n in own.items()} for s, own in found.items()}.get)
