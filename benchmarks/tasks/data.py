"""The data sets that Debian packages: Fashion-MNIST, and the sayings of `fortune`."""

import gzip
import re
from collections import Counter
from functools import cache
from pathlib import Path

import torch
from torch import Tensor


@cache
def fashion(side: int = 28) -> tuple[Tensor, Tensor]:
    """60,000 pictures with values from 0 to 1, resized to `side`, and their ten classes."""

    def read(kind: str, header: int) -> Tensor:
        path = Path(f"/usr/share/datasets/fashion-mnist/train-{kind}-ubyte.gz")
        content = bytearray(gzip.decompress(path.read_bytes()))
        return torch.frombuffer(content, dtype=torch.uint8)[header:]

    pictures = read("images-idx3", 16).view(-1, 1, 28, 28) / 255
    resized = torch.nn.functional.interpolate(pictures, side, mode="area")
    return resized, read("labels-idx1", 8).long()


def picture_points(tiles: int) -> tuple[Tensor, Tensor]:
    """Random points of the unit square, and the noisy shades there of a square of pictures."""
    generator = torch.Generator().manual_seed(0)
    mosaic = fashion()[0][: tiles**2].view(tiles, tiles, 28, 28).transpose(1, 2)
    points = torch.rand(100_000, 2, generator=generator)
    shades = torch.nn.functional.grid_sample(
        mosaic.reshape(1, 1, 28 * tiles, -1), 2 * points[None, None] - 1, align_corners=True
    ).view(-1, 1)
    return points, shades + 0.03 * torch.randn(shades.shape, generator=generator)


@cache
def sayings() -> dict[str, list[str]]:
    """The sayings of each topic."""
    files = sorted(Path("/usr/share/games/fortunes").iterdir())
    return {
        file.name: [" ".join(text.split()) for text in file.read_text("latin-1").split("\n%\n")]
        for file in files
        if not file.suffix and file.is_file()
    }


def all_sayings() -> str:
    return "\n".join(text for topic in sayings().values() for text in topic)


def character_windows(length: int) -> Tensor:
    """Rows of `length` codes below 128."""
    codes = torch.frombuffer(bytearray(all_sayings().encode("latin-1")), dtype=torch.uint8)
    return codes.long().clamp_max(127).unfold(0, length, length)


def word_codes(vocabulary: int) -> Tensor:
    """The sayings' words by their rank, without those that are too rare for the vocabulary."""
    words = re.findall(r"[a-z']+", all_sayings().lower())
    codes = {word: code for code, (word, _) in enumerate(Counter(words).most_common(vocabulary))}
    return torch.tensor([codes[word] for word in words if word in codes])
