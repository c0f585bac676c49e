"""The `Args` of each method's docstring, from what its options mean."""

import inspect
import textwrap

_MEANINGS = {
    "params": "Parameters, or dicts that define groups.",
    "lr": "Per group. Multiplies the step that the method finds. 0 freezes the group.",
    "weight_decay": "Per group. Adds half of it times the squared norm to the loss.",
    "tolerance_grad": "A step reports `Converged` when the gradient's norm is at most this.",
    "grad_in_trials": "False runs trials without grad mode, which saves a little time.",
    "keep_gradients": "True adds a closure's gradient to those in `.grad`. False clears them.",
    "stay_finite": "Halves a step until the loss at its end is finite, for one more loss a step.",
    "lower_bound": "Per group. A number, a tensor that is broadcast to each parameter, a vector "
    "over all entries, or a list with a tensor for each parameter.",
    "upper_bound": "The same.",
    # The Adam family.
    "betas": "Per group, as in Adam. Under `averaging`, the first is 0.5 by default.",
    "beta1": "Sets the first of `betas`.",
    "beta2": "Sets the second.",
    "eps": "Per group. Adam's epsilon, relative to the root mean square of the tensor's gradient.",
    "warmup_steps": "Per group. A parameter's step size rises linearly over so many steps.",
    "averaging": "Keeps an average of the weights, in place of a schedule. See `eval`.",
    "scale": "Per group. How far the entries may have to move. It replaces the guess.",
    "pretrained": "Per group. Whether the weights came trained. By default their look decides.",
    "max_rate": "Per group. The longest step, as a learning rate of AdamW.",
    "unit_lr": "Per group. The `lr` that stands for the whole step, where a trainer owns the rate. "
    "By default an `lr` of 0.01 or less becomes the unit. 0 makes `lr` a multiplier.",
    "unit_lr_rises": "Per group. A larger `lr` becomes the unit in turn.",
    "maximize": "Per group. Climbs the loss.",
    "sparse_updates": "Per group. Moves only the rows that a sparse gradient names.",
    "block_size": "The most rows, or columns, that are rotated together. 1 gives Adam's direction.",
    "refresh_interval": "The steps between two refreshes of a matrix's bases. It doubles after "
    "step 50, and again after step 100.",
    # CaCuSGD.
    "measured_lr": "Per group. Whether the rate follows the curvature. False if `lr` is given.",
    "momentum": "Per group. Under a measured rate it grows from here. Otherwise it is that of "
    "`torch.optim.SGD`, and 0 by default.",
    # The methods that search.
    "cubic_coefficient": "The first cubic coefficient. It adapts.",
    "alpha": "In the quadratic regime, a step goes 4/3 of this share of the way to the least loss.",
    "max_trials": "The most trials in one search.",
    "reach": "No search starts further from x than this times (norm of x + 1). 0 sets no limit.",
    "max_iter": "Iterations in one `step`.",
    "history_size": "The pairs to remember. 0 chooses by the number of parameters.",
    "max_parameters": "More are refused. For n of them, the matrix takes 8n² bytes.",
    "max_memory": "The bytes for the Jacobian and its factors. Past that, only products are used.",
    "solver": '"dense", "matrix-free", or "auto", which is dense up to 2,000 parameters.',
    "solver_tolerance": "The relative error of a matrix-free step. 0 chooses by the size.",
    "solver_iterations": "The most iterations of one matrix-free solve.",
    "safeguard": "Redoes a step that does not lower the loss. False gives the paper's method.",
    "initial_step": "The first step size, in the loss's units.",
    "optimal_loss": "The least loss, with weight decay.",
}

_DECOUPLED = {"weight_decay": "Per group. Shrinks the parameters, as in AdamW."}
_KNOWN = {"cubic_coefficient": "H, such that the Hessian is 2H-Lipschitz."}
_OF_FIRST_TRIAL = {"cubic_coefficient": "That of a first trial from a measured curvature."}
_OWN_MEANINGS = {
    "cacuadamw": _DECOUPLED,
    "cacusoap": _DECOUPLED,
    "cacusgd": {
        "lr": "Per group. If it is given, it is the paper's rate. Otherwise `lr` / 0.1 multiplies "
        "the measured step.",
        "cubic_coefficient": "The paper's bound on the cubic term. 0 measures it.",
    },
    "caculbfgs": _OF_FIRST_TRIAL,
    "cacubfgs": _OF_FIRST_TRIAL,
    **dict.fromkeys(("cacun", "acccacun", "cacuregnewton"), _KNOWN),
    **dict.fromkeys(("cubic", "acccubic", "regnewton"), _KNOWN),
}


def with_args(docstring: str, method: str, signature: inspect.Signature) -> str:
    """Puts them before the docstring's example."""
    meanings = _MEANINGS | _OWN_MEANINGS.get(method, {})
    lines = (
        textwrap.fill(f"{name}: {meanings[name]}", 88, subsequent_indent=" " * 4)
        for name in signature.parameters
    )
    args = textwrap.indent("\n".join(lines), " " * 4)
    return inspect.cleandoc(docstring).replace("Example::", f"Args:\n{args}\n\nExample::")
