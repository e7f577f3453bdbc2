"""Small PyTorch modules. Importing this does not need PyTorch."""

from tests.helpers import linear_weights, random_images

BATCH = (random_images(6) / 255).astype("f")


def linear_module():
    import torch

    weights, layer = linear_weights(), torch.nn.Conv2d(3, 5, 8)
    layer.weight.data = torch.tensor(weights.reshape(8, 8, 3, 5).transpose(3, 2, 0, 1).copy())
    layer.bias.data = torch.tensor(-0.5 * weights.sum(axis=0))
    return torch.nn.Sequential(layer, torch.nn.Dropout(), torch.nn.Flatten()).eval()


def chained(first, second):
    """Each is a module or a function."""
    import torch

    class Chain(torch.nn.Module):
        def forward(self, images):
            return self.second(self.first(images))

    chain = Chain()
    chain.first, chain.second = first, second
    return chain
