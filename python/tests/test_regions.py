"""The geometry of the parts that ranks exchange, against plain indexing."""

import math
import random

import torch
from cacute._distributed.regions import Holding, Region


def test_any_part_is_found_in_any_range_of_the_first_dimension():
    draw = random.Random(0)
    for _ in range(300):
        shape = [draw.randint(1, 5) for _ in range(draw.randint(1, 3))]
        held = [sorted(draw.sample(range(size), draw.randint(1, size))) for size in shape]
        whole = torch.arange(math.prod(shape)).view(shape)
        part = whole[torch.meshgrid(*map(torch.tensor, held), indexing="ij")].flatten()
        top = draw.randrange(shape[0])
        lot = whole[top : draw.randint(top + 1, shape[0])].flatten()
        region = Region.of(shape, held)
        own = part[region.entries_in(int(lot[0]), len(lot))]
        assert torch.equal(own, part[torch.isin(part, lot)])
        if len(own) > 0:
            rows, places = region.places_in(lot, int(lot[0]))
            assert torch.equal(rows[places].flatten(), own)


def test_the_runs_of_a_spread_vector_are_its_chunks():
    for length in range(1, 40):
        chunks = [one for half in torch.arange(length).chunk(2) for one in half.chunk(3)]
        runs = [
            Holding(Region.run(0, 0, 0), ((2, i), (3, j))).run_of(length)
            for i in range(2)
            for j in range(3)
        ]
        assert [run for run in runs if run[1]] == [(int(one[0]), len(one)) for one in chunks]
