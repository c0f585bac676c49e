#include "jacobians/row_jacobian.h"

#include <ATen/Parallel.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <functional>
#include <map>
#include <numeric>
#include <set>

#include "base/simd.h"
#include "jacobians/jacobian.h"
#include "jacobians/row_sweep.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// A piece with more columns than this is not worth a sweep for each.
constexpr std::int64_t kMostSweptColumns = 64;

/// Residuals that share a sweep.
struct Group {
  /// A gradient for the piece, with these values for the group's residuals.
  at::Tensor seed(const at::Tensor& values) const {
    const std::vector<std::int64_t> shape = shape_of(edge);
    if (column < 0) {
      return values.dim() == 0 ? values.expand(shape) : values.view(shape);
    }
    at::Tensor seed = at::zeros(shape, values.options());
    seed.view({-1, shape.back()}).select(1, column).copy_(values);
    return seed;
  }

  Edge edge;
  /// Their place among one fit's residuals, in one dimension.
  Place rows;
  /// −1 for the whole piece.
  std::int64_t column = -1;
};

/// Empty if the residuals of some group are not evenly spaced.
std::vector<Group> groups_of(const at::Tensor& output, Grouping grouping) {
  std::vector<Group> groups;
  for (Piece piece : pieces_of(output)) {
    Place& place = piece.place;
    std::int64_t columns = 1;
    std::int64_t column_stride = 0;
    if (place.sizes.size() > 1 && place.sizes.back() <= kMostSweptColumns &&
        (grouping == Grouping::ByColumn || !flattened(place))) {
      columns = std::exchange(place.sizes.back(), 1);
      column_stride = place.strides.back();
    }
    std::optional<Place> rows = flattened(place);
    if (!rows) {
      return {};
    }
    for (std::int64_t column = 0; column < columns; ++column, rows->offset += column_stride) {
      groups.push_back({piece.edge, *rows, columns > 1 ? column : -1});
    }
  }
  return groups;
}

/// One use of a parameter, and the residuals that its rows belong to.
struct Block {
  RowGradients use;
  Place rows;
  /// For each row, its residual's number in the group. Undefined if they match one to one.
  at::Tensor owners;
};

CACUTE_VECTORIZED void add_strided(double* target, const double* source, std::int64_t stride,
                                   std::int64_t count) {
  if (stride == 1) {
    std::transform(source, source + count, target, target, std::plus<>());
    return;
  }
  for (std::int64_t i = 0; i < count; ++i) {
    target[i] += source[i * stride];
  }
}

class Assembly {
 public:
  Assembly(Recording& recording, bool is_batch)
      : recording_(recording),
        is_batch_(is_batch),
        views_(recording.call()),
        count_(recording.residuals().size(1)) {}

  void sweep(const Group& group) {
    const at::TensorOptions options = input_options_of(*group.edge.node, group.edge.input);
    const Sweep plain = sweep_rows(group.edge, group.seed(at::ones({}, options)), views_);
    // In a square piece, the rows that a parameter was broadcast along may be the columns.
    is_certain_ = is_certain_ && plain.is_elementwise && group.column < 0;
    const std::int64_t size = group.rows.count();
    std::set<std::int64_t> network_rows;
    for (const RowGradients& use : plain.uses) {
      if (use.factor.defined() && use.rows() != size && !is_batch_) {
        network_rows.insert(use.rows());
      }
    }
    // With the residuals' numbers for a seed, a row's gradient grows by its residual's number.
    const Sweep numbered =
        network_rows.empty()
            ? Sweep()
            : sweep_rows(group.edge, group.seed(at::arange(1, size + 1, options)), views_);
    for (std::size_t i = 0; i < plain.uses.size(); ++i) {
      const RowGradients& use = plain.uses[i];
      is_certain_ = is_certain_ && use.rows() == size;
      if (network_rows.count(use.rows()) > 0 && numbered.uses.size() == plain.uses.size()) {
        blocks_.push_back({use, group.rows, owners_of(use, numbered.uses[i], size)});
      } else if (use.rows() == size || (is_diagonal(use, size) && !is_batch_)) {
        blocks_.push_back({use, group.rows, {}});
      }
    }
  }

  /// At least so many columns have no block.
  std::int64_t untouched_columns() const {
    std::map<std::int64_t, std::int64_t> counts;
    for (const Block& block : blocks_) {
      std::int64_t& count = counts[block.use.parameter->offset];
      count = std::max(count, block.use.parameter->count());
    }
    std::int64_t untouched = recording_.x().numel();
    for (const auto& [offset, count] : counts) {
      untouched -= count;
    }
    return untouched / recording_.x().size(0);
  }

  bool is_certain() const { return is_certain_; }

  at::Tensor columns() const {
    const at::Tensor& x = recording_.x();
    const std::array shape{x.size(0), x.size(1), count_};
    const bool is_plain =
        x.is_cpu() && (x.numel() * count_ <= kSerialEntries || at::get_num_threads() == 1) &&
        std::all_of(blocks_.begin(), blocks_.end(),
                    [&](const Block& block) { return is_plain_column(block, x); });
    if (is_plain) {
      at::Tensor columns = undispatched_empty(shape, at::kDouble);
      fill_on_host(columns.data_ptr<double>(), x.size(0), x.size(1) * count_);
      return columns;
    }
    at::Tensor columns = at::zeros(shape, x.options());
    for (const Block& block : blocks_) {
      add(block, columns);
    }
    return columns;
  }

 private:
  /// Each entry of the parameter has a residual of its own, as under a penalty on its size.
  static bool is_diagonal(const RowGradients& use, std::int64_t residuals) {
    return use.rows() == 1 && !use.factor.defined() && use.parameter->count() == residuals;
  }

  static at::Tensor owners_of(const RowGradients& plain, const RowGradients& numbered,
                              std::int64_t residuals) {
    const at::Tensor first = plain.gradient.reshape({-1, plain.rows()});
    const at::Tensor second = numbered.gradient.reshape({-1, plain.rows()});
    const at::Tensor growth = (first * second).sum(0) / first.square().sum(0);
    return growth.nan_to_num(1.0).round().clamp(1, residuals).to(at::kLong) - 1;
  }

  /// Whether the block is one column of each fit, as that of a model's scalar is.
  static bool is_plain_column(const Block& block, const at::Tensor& x) {
    const at::Tensor& gradient = block.use.gradient;
    const Place& parameter = *block.use.parameter;
    return !block.owners.defined() && !block.use.factor.defined() && block.rows.strides[0] == 1 &&
           block.use.rows() == block.rows.count() && gradient.is_cpu() &&
           gradient.scalar_type() == at::kDouble && !gradient.is_neg() &&
           !is_implied_zero(gradient) && !is_python_subclass(gradient) &&
           parameter.count() == x.size(0) &&
           (x.size(0) == 1 ||
            (parameter.sizes[0] == x.size(0) && parameter.strides[0] == x.size(1)));
  }

  // A small fit would spend more on the dispatcher than on this, and a batch on short rows.
  void fill_on_host(double* columns, std::int64_t fits, std::int64_t size) const {
    struct Run {
      const double* source;
      std::int64_t step;
      std::int64_t stride;
      std::int64_t offset;
      std::int64_t count;
    };
    std::vector<Run> runs;
    runs.reserve(blocks_.size());
    for (const auto& [use, rows, owners] : blocks_) {
      runs.push_back({use.gradient.data_ptr<double>(), use.gradient.stride(0),
                      use.gradient.stride(-1), use.parameter->offset * count_ + rows.offset,
                      rows.count()});
    }
    // Fit by fit, so that each is written while it is in the cache.
    for (std::int64_t fit = 0; fit < fits; ++fit, columns += size) {
      std::fill_n(columns, size, 0.0);
      for (const Run& run : runs) {
        add_strided(columns + run.offset, run.source + fit * run.step, run.stride, run.count);
      }
    }
  }

  void add(const Block& block, const at::Tensor& columns) const {
    const Place& parameter = *block.use.parameter;
    const std::int64_t row_stride = block.rows.strides[0];
    const bool is_on_diagonal = !block.owners.defined() && block.use.rows() != block.rows.count();
    Place place = contiguous_place(parameter.sizes, parameter.offset * count_);
    for (std::size_t dim = 0; dim < place.strides.size(); ++dim) {
      place.strides[dim] =
          parameter.strides[dim] * count_ + (is_on_diagonal ? place.strides[dim] * row_stride : 0);
    }
    place.sizes.push_back(is_on_diagonal ? 1 : block.rows.count());
    place.strides.push_back(row_stride);
    const at::Tensor target =
        columns.as_strided(place.sizes, place.strides, place.offset + block.rows.offset);

    const at::Tensor gradient = beside(block.use.gradient, columns);
    const at::Tensor factor =
        block.use.factor.defined() ? beside(block.use.factor, columns) : at::Tensor();
    if (block.owners.defined()) {
      target.index_add_(target.dim() - 1, block.owners.to(columns.device()),
                        factor.defined() ? gradient * factor : gradient);
    } else if (factor.defined()) {
      target.addcmul_(gradient, factor);
    } else {
      target.add_(gradient);
    }
  }

  Recording& recording_;
  bool is_batch_;
  GraphViews views_;
  std::int64_t count_;
  std::vector<Block> blocks_;
  bool is_certain_ = true;
};

/// The columns whose product with a random vector is not autograd's.
std::vector<std::int64_t> wrong_columns(const at::Tensor& columns, Recording& recording,
                                        RareChecks& checks) {
  const at::Tensor probe = probe_vector(columns.size(2), 0, columns);
  const at::Tensor expected =
      recording.pull(probe.expand_as(recording.residuals()), /*keep_graph=*/true);
  const double rounding = std::max(recording.survey().epsilon, epsilon(columns.scalar_type()));
  const at::Tensor is_wrong =
      are_wrong(columns.matmul(probe), expected, columns.norm(2, 2), rounding);
  return checks.any(is_wrong) ? places_of_marks(is_wrong.any(0)) : std::vector<std::int64_t>();
}

/// Whether the tensor is other than 0 in all of its dimensions at more than one place. One
/// residual's gradient lies in one row, whichever dimension counts the rows.
bool has_several_rows(const at::Tensor& gradient) {
  if (!gradient.defined() || gradient.layout() != at::kStrided) {
    return false;
  }
  const at::Tensor marks = gradient.ne(0).squeeze();
  for (std::int64_t dim = 0; dim < marks.dim(); ++dim) {
    if (read(marks.movedim(dim, 0).reshape({marks.size(dim), -1}).any(1).sum()) <= 1) {
      return false;
    }
  }
  return marks.dim() > 0;
}

bool leads_to(const Node& node, const std::set<const Node*>& goals) {
  std::vector<const Node*> due{&node};
  std::set<const Node*> seen{&node, nullptr};
  while (!due.empty() && goals.count(due.back()) == 0) {
    const Node* last = due.back();
    due.pop_back();
    for (std::size_t i = 0; i < count_outputs(*last); ++i) {
      if (const Node* next = successor_of(*last, i); seen.insert(next).second) {
        due.push_back(next);
      }
    }
  }
  return !due.empty();
}

/// Empty if there is none on the way to a parameter.
std::string mixing_operation(const at::Tensor& output, GraphViews& views) {
  std::set<const Node*> users;
  for (const GraphViews::Use& use : views.uses_in(output)) {
    users.insert(use.user);
  }
  const at::Tensor seed = at::zeros({output.numel()}, output.options());
  seed[output.numel() / 2] = 1;
  std::string found;
  // One that moves a row, as `roll` does, mixes it only once it is added to another.
  std::string last_mover;
  const auto observe = [&](const Node& node, const at::Tensor& gradient, const Tensors& outputs) {
    if (found.empty() && has_several_rows(gradient)) {
      found = last_mover;
      return;
    }
    for (std::size_t i = 0; i < outputs.size() && found.empty(); ++i) {
      const Edge next = next_edge_of(node, i);
      if (next.node == nullptr || views.find(next) != nullptr || !leads_to(*next.node, users)) {
        continue;
      }
      last_mover = is_matrix_product(node) ? last_mover : operation_of(node);
      found = has_several_rows(outputs[i]) ? operation_of(node) : "";
    }
  };
  sweep_rows(edge_of(output), seed.view(output.sizes()), views, observe);
  return found;
}

}  // namespace

std::string obstacle_in(Recording& recording, const std::vector<std::int64_t>& missing) {
  const GraphSurvey& survey = recording.survey();
  const at::Tensor& output = recording.call().output;
  if (survey.compiled_function || survey.has_reentrant_checkpoint) {
    return survey.compiled_function.value_or("checkpoint");
  }
  if (edge_of(output).node == nullptr) {
    return {};
  }
  GraphViews views(recording.call());
  if (std::string mixing = mixing_operation(output, views); !mixing.empty()) {
    return mixing;
  }
  const at::Tensor marks = at::zeros({recording.x().numel()}, at::kBool);
  marks.index_fill_(0, as_index(missing, marks), true);
  // A few columns of a linear layer fail their check where they cancel to rounding.
  const bool are_many = 10 * static_cast<std::int64_t>(missing.size()) > marks.numel();
  for (const auto& [user, view] : views.uses_in(output)) {
    if ((are_many || !is_matrix_product(*user)) &&
        read(marks.as_strided(view->sizes, view->strides, view->offset).any()) != 0) {
      return operation_of(*user);
    }
  }
  return are_many ? operation_of(*edge_of(output).node) : "";
}

PartialJacobian empty_jacobian(std::int64_t parameters) {
  PartialJacobian jacobian{{}, std::vector<std::int64_t>(parameters)};
  std::iota(jacobian.missing.begin(), jacobian.missing.end(), 0);
  return jacobian;
}

PartialJacobian jacobian_by_rows(Recording& recording, bool is_batch, Grouping grouping,
                                 std::int64_t most_missing, RareChecks& checks) {
  const at::Tensor& output = recording.call().output;
  const std::int64_t parameters = recording.x().size(1);
  const GraphSurvey& survey = recording.survey();
  if (edge_of(output).node == nullptr || survey.has_reentrant_checkpoint ||
      survey.compiled_function) {
    return empty_jacobian(parameters);
  }
  const std::vector<Group> groups =
      is_batch ? std::vector<Group>{{edge_of(output),
                                     contiguous_place({recording.residuals().size(1)}, 0)}}
               : groups_of(output, grouping);
  if (groups.empty() || static_cast<std::int64_t>(groups.size()) > most_missing) {
    return empty_jacobian(parameters);
  }
  Assembly assembly(recording, is_batch);
  for (const Group& group : groups) {
    assembly.sweep(group);
  }
  if (assembly.is_certain()) {
    return {assembly.columns(), {}};
  }
  if (assembly.untouched_columns() >= most_missing) {
    return empty_jacobian(parameters);
  }
  const at::Tensor columns = assembly.columns();
  return {columns, wrong_columns(columns, recording, checks)};
}

}  // namespace cacute::detail
