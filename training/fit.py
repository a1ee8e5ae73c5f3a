"""Trains the network that finds damage: python -m training.fit FOLDER WEIGHTS

FOLDER holds the cases of `cases.py`. This needs numpy and PyTorch, and takes about an hour on a core.
"""

import sys
from collections import deque
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import nn
from torch.nn import functional

STEPS, BATCH, SIDE, POINTS = 8000, 4, 32, 5000
FINE, WIDE, INPUTS = 16, 32, 10
RATE, DECAY = 0.02, 0.05  # of Muon, which needs far fewer steps than Adam for the kernels
LEVEL, IRON, WATER, VOIDS = range(4)  # the channels; the template's follow
SHAPES = {
    "fine": (INPUTS, FINE),
    "middle1": (FINE, WIDE),
    **dict.fromkeys(("middle2", "coarse1", "coarse2", "middle3"), (WIDE, WIDE)),
    "last": (FINE, FINE),
}


class Block(nn.Module):
    """A convolution over 3×3×3 voxels. Its kernel is a matrix, as the optimiser needs it."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.kernel = nn.Parameter(torch.randn(outputs, 27 * inputs) / (27 * inputs) ** 0.5)
        self.norm = nn.BatchNorm3d(outputs)

    def forward(self, images):
        kernel = self.kernel.unflatten(1, (3, 3, 3, -1)).movedim(-1, 1)
        return self.norm(functional.conv3d(images, kernel, padding=1)).relu_()

    def folded(self):
        gain = self.norm.weight / (self.norm.running_var + self.norm.eps).sqrt()
        return self.kernel * gain[:, None], self.norm.bias - gain * self.norm.running_mean


class Network(nn.Module):
    """The twin of `bids_hmri.numerics.anatomy.network.Network`."""

    def __init__(self):
        super().__init__()
        self.blocks = nn.ModuleDict({name: Block(*shape) for name, shape in SHAPES.items()})
        self.narrow, self.voxel, self.chance = (
            nn.Conv3d(WIDE, FINE, 1),
            nn.Linear(FINE + 2, WIDE),
            nn.Linear(WIDE, 1),
        )

    def forward(self, channels, places, own):
        block, halved, doubled = self.blocks, nn.AvgPool3d(2), nn.Upsample(scale_factor=2)
        fine = block["fine"](channels)
        middle = block["middle2"](block["middle1"](halved(fine)))
        coarse = block["coarse2"](block["coarse1"](halved(middle)))
        middle = block["middle3"](middle + doubled(coarse))
        features = _sample(block["last"](fine + doubled(self.narrow(middle))), places[:, None, None])
        joined = torch.cat([features[:, :, 0, 0].transpose(1, 2), _standard(own)], 2)
        return self.chance(self.voxel(joined).relu())[..., 0]

    def weights(self):
        """By layer, as (inputs + 1, outputs), with the normalisations folded in."""
        layers = {
            "narrow": (self.narrow.weight.flatten(1), self.narrow.bias),
            "chance": (self.chance.weight, self.chance.bias),
        }
        layers |= {name: block.folded() for name, block in self.blocks.items()}
        offset = _standard(torch.zeros(2))
        gains = torch.cat([torch.ones(FINE), _standard(torch.ones(2)) - offset])
        layers["voxel"] = (self.voxel.weight * gains, self.voxel.bias + self.voxel.weight[:, FINE:] @ offset)
        return {
            name: torch.vstack([mix.T, shift]).detach().numpy().astype(np.float16)
            for name, (mix, shift) in layers.items()
        }


def _standard(brightness):
    return 6 * (brightness - 0.7)


def _sample(images, places):
    """At `places` in voxels."""
    relative = 2 * places / (torch.tensor(images.shape[2:]) - 1) - 1
    return functional.grid_sample(images, relative.flip(-1), align_corners=True)


class Case:
    def __init__(self, path):
        stored = np.load(path)
        self.channels = torch.from_numpy(stored["channels"].astype(np.float32))[None]
        self.channels = self.channels.contiguous(memory_format=torch.channels_last_3d)
        # The cortex is plentiful and easy, so only a part of it is kept.
        depth = _sample(self.channels[:, VOIDS:], torch.from_numpy(stored["places"])[None, None, None])[
            0, :, 0, 0
        ]
        weights = np.where((stored["truth"] > 0.1) | (depth[[0, 2, 3]].sum(0) > 0.1).numpy(), 1, 0.3)
        kept = np.random.default_rng(0).random(len(weights)) < weights * min(1, 5e5 / len(weights))
        self.places, self.own, self.truth = (
            stored[key][kept].astype(np.float32) for key in ("places", "own", "truth")
        )
        self.weights = 1 / weights[kept].astype(np.float32)
        self.ill = np.flatnonzero(self.truth > 0.5)
        self.mistaken = deque(maxlen=20)  # healthy voxels that were taken for damage, and are shown again

    def patch(self, rng):
        """A turned, mirrored and stretched cube, in which the maps have other levels or are missing."""
        draw = rng.random()
        pool = self.mistaken if draw < 0.25 else self.ill if draw < 0.8 else ()
        centre = self.places[pool[rng.integers(len(pool))] if len(pool) else rng.integers(len(self.places))]
        centre, matrix = np.round(centre + rng.uniform(-6, 6, 3)) + 0.5, np.diag([rng.choice([-1, 1]), 1, 1])
        if rng.random() < 0.6:
            matrix = (
                matrix @ Rotation.from_rotvec(rng.normal(0, 0.25, 3)).as_matrix() * rng.uniform(0.85, 1.15, 3)
            )
        offsets = np.moveaxis(np.indices((SIDE,) * 3), 0, -1) - (SIDE - 1) / 2
        points = torch.tensor(centre + offsets @ matrix.T, dtype=torch.float32)[None]
        misplaced = points + torch.tensor(rng.normal(0, 0.4, 3), dtype=torch.float32)
        channels = torch.cat(
            [
                _sample(self.channels[:, : VOIDS + 1], points),
                _sample(self.channels[:, VOIDS + 1 :], misplaced),
            ],
            1,
        )[0]
        near = rng.integers(len(self.places), size=60_000)
        inside = (self.places[near] - centre) @ np.linalg.inv(matrix).T
        members = np.flatnonzero(np.abs(inside).max(1) < SIDE / 2 - 2)
        members = rng.choice(members, POINTS) if len(members) else np.zeros(POINTS, int)
        chosen, bend, gain = near[members], rng.normal(0, 0.15), rng.normal(1, 0.015)
        own = torch.from_numpy(self.own[chosen])
        channels[LEVEL], own = (gain * (v + bend * v * (1 - v)) for v in (channels[LEVEL], own))
        channels[LEVEL] += rng.uniform(0, 0.025) * torch.randn(channels[LEVEL].shape)
        for channel in (IRON, WATER):
            channels[channel] *= rng.uniform(0.6, 1.4) * (rng.random() > 0.2)
            channels[channel] += rng.normal(0, 0.03) * (channels[channel] != 0)
        places = torch.tensor(inside[members] + (SIDE - 1) / 2, dtype=torch.float32)
        truth = torch.from_numpy(4 * self.truth[chosen] - 1.5).clamp(0, 1)
        return channels, places, own, truth, torch.from_numpy(self.weights[chosen]), torch.from_numpy(chosen)


def _pace(step):
    return min((step + 1) / 50, 1, 1.4 * (1 - step / STEPS))


def train(folder, target):
    torch.manual_seed(0)
    rng, paths = np.random.default_rng(0), sorted(folder.glob("*.npz"))
    paths += sorted(folder.glob("colin*.npz"))  # real scans have such sulci, and most cases lack them
    cases, network = [Case(path) for path in paths], Network()
    kernels = [block.kernel for block in network.blocks.values()]
    others = [weight for name, weight in network.named_parameters() if not name.endswith("kernel")]
    optimisers = (torch.optim.Muon(kernels, RATE, weight_decay=DECAY), torch.optim.AdamW(others, 8e-3))
    schedules = [torch.optim.lr_scheduler.LambdaLR(optimiser, _pace) for optimiser in optimisers]
    losses = deque(maxlen=250)
    for step in range(1, STEPS + 1):
        batch = [cases[n] for n in rng.integers(len(cases), size=BATCH)]
        patches = [case.patch(rng) for case in batch]
        channels, places, own, truth, weights, chosen = map(torch.stack, zip(*patches, strict=True))
        logits = network(channels.contiguous(memory_format=torch.channels_last_3d), places, own)
        loss = functional.binary_cross_entropy_with_logits(
            logits, truth, weights, pos_weight=torch.tensor(2.0)
        )
        for case, voxels, own_logits in zip(batch, chosen.numpy(), logits.detach().numpy(), strict=True):
            wrong = own_logits * (case.truth[voxels] == 0)
            case.mistaken.extend([voxels[wrong.argmax()]] * int(wrong.max() > 0.5))
        network.zero_grad()
        loss.backward()
        for part in (*optimisers, *schedules):
            part.step()
        losses.append(loss.item())
        if step % losses.maxlen == 0:
            print(f"step {step}: loss {np.mean(losses):.4f}", flush=True)
            np.savez_compressed(target, **network.weights())


if __name__ == "__main__":
    train(*map(Path, sys.argv[1:]))
