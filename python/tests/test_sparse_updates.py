"""Tables that move only in the rows that their sparse gradient names."""

import copy
import warnings

import cacute
import pytest
import torch
from conftest import flat, ordinary_steps
from torch import nn

pytestmark = pytest.mark.filterwarnings("error:CaCu")


def table(rows=50, width=4, dtype=torch.float64):
    return nn.Embedding(rows, width, sparse=True, dtype=dtype)


def loss_on(model, rows):
    return (model(rows) - rows.sin().unsqueeze(1)).square().mean()


def train(model, optimizer, seeds, named=8):
    for seed in seeds:
        rows = torch.randint(40, (named,), generator=torch.Generator().manual_seed(seed))
        ordinary_steps(optimizer, lambda rows=rows: loss_on(model, rows), 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_only_named_rows_move_and_they_learn(ordinary, dtype):
    model = table(dtype=dtype)
    before, optimizer = model.weight.clone(), ordinary(model.parameters(), sparse_updates=True)
    for part in range(10):
        optimizer.param_groups[0]["lr"] = 1 - part / 10
        train(model, optimizer, range(60 * part, 60 * part + 60))
    optimizer.eval()
    assert torch.equal(model.weight[40:], before[40:])
    assert loss_on(model, torch.arange(40)) < 0.02
    assert model.weight.grad.is_sparse


@pytest.mark.parametrize("averaging", [False, True])
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("with_closure", [False, True])
@pytest.mark.parametrize("shape", [(50, 4), (700, 9)])
def test_naming_every_row_gives_the_dense_step(adam, averaging, maximize, with_closure, shape):
    dense = table(*shape)
    sparse, rows = copy.deepcopy(dense), torch.arange(shape[0]).repeat(2)
    dense.sparse = False
    for model in (dense, sparse):
        options = {"averaging": averaging, "maximize": maximize, "weight_decay": 0.1}
        optimizer = adam(model.parameters(), sparse_updates=model.sparse, **options)
        for _ in range(55):
            if with_closure:
                optimizer.step(lambda model=model: loss_on(model, rows))
            else:
                ordinary_steps(optimizer, lambda model=model: loss_on(model, rows), 1)
    torch.testing.assert_close(flat(sparse), flat(dense), rtol=1e-6, atol=1e-8)


def test_the_hosts_loop_agrees_with_the_operations_that_devices_get(ordinary):
    contiguous, strided = table(), table()
    strided.weight = nn.Parameter(contiguous.weight.detach().t().contiguous().t())
    for model in (contiguous, strided):
        train(model, ordinary(model.parameters(), sparse_updates=True, weight_decay=0.1), range(80))
    torch.testing.assert_close(strided.weight, contiguous.weight, rtol=0, atol=1e-6)


def test_a_row_that_the_table_lacks_is_refused():
    model = table()
    model.weight.grad = torch.sparse_coo_tensor(
        [[50]], torch.ones(1, 4).double(), (50, 4), check_invariants=False
    )
    with pytest.raises(ValueError, match="names a row that it does not have"):
        cacute.CaCuAdamW(model.parameters(), sparse_updates=True).step()


def test_a_row_that_returns_has_the_mean_square_of_the_dense_step():
    dense = table()
    sparse, squares = copy.deepcopy(dense), []
    for model in (dense, sparse):
        optimizer = cacute.CaCuAdamW(model.parameters(), sparse_updates=model is sparse)
        for row in [0, 1, 1, 1, 2, 1, 0]:
            ordinary_steps(optimizer, lambda m=model, r=row: m(torch.tensor([r])).sum(), 1)
        squares.append(optimizer.state[model.weight]["exp_avg_sq"][0])
    torch.testing.assert_close(squares[1], squares[0])


def test_a_gradient_of_single_entries_or_of_none_is_served(ordinary):
    weight = nn.Parameter(torch.randn(20, 3))
    before, optimizer = weight.clone(), ordinary([weight], sparse_updates=True)
    places = torch.tensor([[4, 7, 4]])
    ordinary_steps(optimizer, lambda: weight.gather(0, places, sparse_grad=True).sum(), 30)
    weight.grad = torch.zeros(20, 3).to_sparse(1)
    optimizer.step()
    assert (weight != before).any(1).nonzero().flatten().tolist() == [4, 7]


def test_a_run_resumes_bit_for_bit_and_may_turn_dense(ordinary):
    model = table()
    optimizer = ordinary(model.parameters(), sparse_updates=True)
    train(model, optimizer, range(20))
    twin = copy.deepcopy(model)
    resumed = ordinary(twin.parameters(), sparse_updates=True)
    resumed.load_state_dict(optimizer.state_dict())
    for own, stepper in ((model, optimizer), (twin, resumed)):
        # At a constant rate the loss keeps jittering, by rows or not.
        for own.sparse, lr in ((True, 1.0), (False, 0.5), (True, 0.1)):
            stepper.param_groups[0]["lr"] = lr
            train(own, stepper, range(20, 120))
    assert torch.equal(flat(twin), flat(model))
    assert loss_on(model, torch.arange(40)) < 0.1


def test_a_table_whose_sample_is_thinned_is_averaged_and_notices_new_weights():
    model = table(rows=2**17, width=32, dtype=torch.float32)
    optimizer = cacute.CaCuSOAP(model.parameters(), sparse_updates=True)
    for rows in torch.randint(2**17, (30, 4096)):
        ordinary_steps(optimizer, lambda rows=rows: loss_on(model, rows), 1)
    state, held = optimizer.state[model.weight], flat(model)
    assert state["measured_steps"] == 30
    assert state["size"] == pytest.approx(held.square().mean().sqrt().item(), rel=0.05)
    optimizer.eval()
    assert not torch.equal(flat(model), held)
    optimizer.train()
    loaded = nn.init.normal_(model.weight).clone()
    optimizer.eval()
    assert (model.weight != loaded).sum() <= loaded.numel() / 60_000


def test_it_takes_over_from_sparse_adam():
    model = table()
    theirs = torch.optim.SparseAdam(model.parameters(), lr=0.01)
    train(model, theirs, range(200))
    before = loss_on(model, torch.arange(40))
    optimizer = cacute.CaCuAdamW(model.parameters(), sparse_updates=True)
    optimizer.load_state_dict(theirs.state_dict())
    train(model, optimizer, range(200, 210))
    assert 0.7 * before < loss_on(model, torch.arange(40)) < before


def test_a_large_table_without_it_gets_one_hint(ordinary):
    model = table(rows=2**18, dtype=torch.float32)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(model, ordinary(model.parameters()), range(3))
    assert len([one for one in caught if "Set sparse_updates" in str(one.message)]) == 1


def test_it_warns_where_it_serves_nothing(ordinary):
    model = nn.Embedding(50, 4)
    with pytest.warns(UserWarning, match="this step moved all rows"):
        train(model, ordinary(model.parameters(), sparse_updates=True), range(1))


def test_other_methods_refuse_it():
    with pytest.raises(ValueError, match="sparse_updates is not supported"):
        cacute.CaCuSGD([{"params": table().parameters(), "sparse_updates": True}])
