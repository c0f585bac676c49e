"""An MLP on Fashion-MNIST, with no rate and no schedule. Usage: fashion_mlp.py [DEVICE]

Debian's dataset-fashion-mnist has the pictures.
"""

import gzip
import sys
from pathlib import Path

import cacute
import torch
from torch import nn

FOLDER = Path("/usr/share/datasets/fashion-mnist")


def read(part: str, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    def values(kind: str, header: int) -> torch.Tensor:
        content = bytearray(gzip.decompress((FOLDER / f"{part}-{kind}-ubyte.gz").read_bytes()))
        return torch.frombuffer(content, dtype=torch.uint8, offset=header).to(device)

    return values("images-idx3", 16).view(-1, 784) / 255, values("labels-idx1", 8).long()


def main(device: str = "cpu") -> None:
    torch.manual_seed(0)
    images, labels = read("train", device)
    model = nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10)).to(device)

    optimizer = cacute.CaCuAdamW(model.parameters(), averaging=True)
    for rows in torch.randint(len(labels), (1200, 256), device=device):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
        optimizer.step()
    optimizer.eval()

    images, labels = read("t10k", device)
    print("accuracy", (model(images).argmax(1) == labels).float().mean().item())


if __name__ == "__main__":
    main(*sys.argv[1:])
