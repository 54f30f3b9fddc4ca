"""An independent float64 answer: the paper's table in z, dense Hessians, one set at a time."""

import torch

from ddn_apps.layers import Penalty, robust_pool

PENALTIES = ["quadratic", "pseudo_huber", "huber", "welsch", "truncated_quadratic"]
ROBUST = PENALTIES[1:]


def phi(penalty, z, alpha):
    match penalty:
        case "quadratic":
            return z**2 / 2
        case "pseudo_huber":
            return alpha**2 * ((1 + (z / alpha) ** 2).sqrt() - 1)
        case "huber":
            return torch.where(z <= alpha, z**2 / 2, alpha * (z - alpha / 2))
        case "welsch":
            return 1 - (-(z**2) / (2 * alpha**2)).exp()
    return torch.where(z <= alpha, z**2 / 2, alpha**2 / 2)


def kappas(penalty, z, alpha):
    match penalty:
        case "quadratic":
            return torch.ones_like(z), torch.zeros_like(z)
        case "pseudo_huber":
            base = 1 + (z / alpha) ** 2
            return base**-0.5, -(base**-1.5) / alpha**2
        case "huber":
            return (alpha / z).clamp(max=1), torch.where(z <= alpha, 0, -alpha / z**3)
        case "welsch":
            bell = (-(z**2) / (2 * alpha**2)).exp()
            return bell, -bell / alpha**2
    return (z <= alpha).double(), torch.zeros_like(z)


def answer(x, penalty, alpha, v, start):
    """The minimum that reweighted means reach from `start (b, m)`, and the gradient of vᵀy."""
    values, gradients = [], []
    for points, incoming, origin in zip(x.double(), v.double(), start.double(), strict=True):
        points, y = points - origin[:, None], torch.zeros_like(origin)
        for _ in range(20_000):
            d = y[:, None] - points
            z = d.norm(dim=0)
            kappa1, kappa2 = kappas(penalty, z, alpha)
            step = d @ kappa1
            y = y - step / kappa1.sum()
            if step.norm() <= 1e-11 * (kappa1 @ z) + 1e-15 * y.norm() * kappa1.sum():
                break
        else:
            raise AssertionError("the reference did not converge")
        w = torch.linalg.solve(kappa1.sum() * torch.eye(len(y)) + (d * kappa2) @ d.T, incoming)
        values.append(origin + y)
        gradients.append(w[:, None] * kappa1 + d * (kappa2 * (w @ d)))
    return torch.stack(values), torch.stack(gradients)


def relative_error(found, expected):
    """The worst sample's."""
    found, expected = found.detach().double().flatten(1), expected.double().flatten(1)
    return ((found - expected).norm(dim=1) / expected.norm(dim=1)).max().item()


def noise(*shape, seed=0, dtype=torch.float32):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def value_and_gradient(layer, x, v=None):
    x = x.detach().requires_grad_()
    y = layer(x)
    v = noise(*y.shape, seed=99).to(y) if v is None else v
    return y.detach(), torch.autograd.grad(y, x, v)[0]


def with_outliers(b, m, n, size=10.0, dtype=torch.float32):
    """Normal noise, with a fifth of the points `size` times as wide."""
    x = noise(b, m, n, dtype=dtype)
    x[..., : n // 5] *= size
    return x


def small_problem(shape=(2, 3, 7)):
    b, m, n = shape
    x = with_outliers(b, m, n, 4.0, torch.float64)
    weights = noise(b, n, seed=1, dtype=torch.float64).sigmoid()
    alpha = torch.tensor([1.7, 2.2], dtype=torch.float64) * max(m / 3, 1) ** 0.5
    return tuple(each.requires_grad_() for each in (x, weights, alpha))


def pooled(x, weights, alpha, *, penalty, **options):
    return robust_pool(x, penalty, alpha, weights=weights, **options).value


class Cauchy(Penalty):
    def phi(self, s):
        return s.log1p()

    def __str__(self):
        return "cauchy"
