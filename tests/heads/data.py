"""Models that are each good on their own share of the points, so that selection matters."""

import torch


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def classification(points, count=3, classes=6, seed=0):
    random = seeded(seed)
    labels = torch.randint(classes, (points,), generator=random)
    skill = 3 * torch.rand(points, count, 1, generator=random)
    noise = torch.randn(points, count, classes, generator=random)
    return 1.5 * noise + skill * torch.eye(classes)[labels, None], labels


def regression(points, score="scaled", count=3, seed=0):
    random = seeded(seed)
    targets = torch.randn(points, generator=random)
    errors = (0.5 * torch.randn(points, count, generator=random)).exp()
    means = targets[:, None] + errors * torch.randn(points, count, generator=random)
    scales = errors * (0.5 * torch.randn(points, count, generator=random)).exp()
    layouts = {
        "absolute": means,
        "scaled": torch.stack([means, scales], -1),
        "cqr": torch.stack([means - scales, means + scales], -1),
    }
    return layouts[score], targets
