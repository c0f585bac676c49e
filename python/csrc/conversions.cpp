#include "conversions.h"

#include "base/bound_options.h"
#include "jacobians/residual_function.h"

namespace cacute {

OptionValue to_option(const py::handle& value) {
  if (py::isinstance<py::bool_>(value)) {
    return value.cast<bool>();
  }
  if (py::isinstance<py::float_>(value)) {
    return value.cast<double>();
  }
  if (py::isinstance<py::str>(value)) {
    return value.cast<std::string>();
  }
  // NumPy scalars and tensors have `item`.
  if (py::hasattr(value, "item") && py::hasattr(value, "shape") &&
      py::module_::import("math").attr("prod")(value.attr("shape")).cast<std::int64_t>() == 1) {
    return to_option(value.attr("item")());
  }
  if (py::isinstance<py::int_>(value)) {
    return value.cast<std::int64_t>();
  }
  // What is no number becomes text, which the option then refuses by name.
  return py::repr(value).cast<std::string>();
}

std::vector<at::Tensor> to_entry_bounds(const std::string& name, const py::handle& value) {
  if (!detail::is_bound_option(name) || py::isinstance<py::str>(value) ||
      !py::hasattr(value, "__len__") || py::getattr(value, "ndim", py::int_(1)).cast<int>() == 0) {
    return {};
  }
  return py::module_::import("cacute._arrays")
      .attr("as_group_bounds")(value, name)
      .cast<std::vector<at::Tensor>>();
}

at::Tensor to_residuals(const py::object& value, std::int64_t fits, const char* caller) {
  if (value.is_none() || detail::is_tensor(value)) {
    return value.is_none() ? at::Tensor() : value.cast<at::Tensor>();
  }
  const auto pieces =
      py::module_::import("cacute._arrays").attr("as_residuals")(value).cast<detail::Tensors>();
  return pieces.size() == 1 ? pieces[0] : detail::joined_residuals(pieces, fits, caller);
}

ParameterState to_parameter_state(const py::handle& entry) {
  ParameterState state;
  for (const auto& [key, value] : entry.cast<py::dict>()) {
    if (detail::is_tensor(value)) {
      state.tensors[key.cast<std::string>()] = value.cast<at::Tensor>();
    } else if (py::isinstance<py::float_>(value) || py::isinstance<py::int_>(value)) {
      state.numbers[key.cast<std::string>()] = value.cast<double>();
    }
  }
  return state;
}

py::dict to_dict(const ParameterState& state) {
  return py::cast(state.numbers) | py::cast(state.tensors);
}

namespace {

py::tuple to_tuple(const detail::Lot& lot) {
  return py::make_tuple(lot.position, lot.first_entry, lot.count);
}

py::list to_tuples(const std::vector<detail::Parcel>& parcels) {
  py::list tuples;
  for (const detail::Parcel& one : parcels) {
    tuples.append(py::make_tuple(to_tuple(one.lot), one.worker, one.own, one.length_if_spread));
  }
  return tuples;
}

detail::Exchange to_exchange(const py::handle& sharding) {
  detail::Exchange exchange;
  exchange.plan = [sharding](const std::vector<detail::Lot>& lots) {
    const py::gil_scoped_acquire lock;
    py::list tuples;
    for (const detail::Lot& lot : lots) {
      tuples.append(to_tuple(lot));
    }
    return sharding.attr("exchange")
        .attr("plan")(tuples)
        .cast<std::vector<detail::Exchange::Round>>();
  };
  exchange.collect = [sharding](const std::vector<detail::Parcel>& parcels) {
    const py::gil_scoped_acquire lock;
    detail::Tensors wholes;
    for (const py::handle whole : sharding.attr("exchange").attr("collect")(to_tuples(parcels))) {
      wholes.push_back(whole.is_none() ? at::Tensor() : whole.cast<at::Tensor>());
    }
    return wholes;
  };
  exchange.hand_back = [sharding](const std::vector<detail::Parcel>& parcels,
                                  const detail::Tensors& wholes) {
    const py::gil_scoped_acquire lock;
    sharding.attr("exchange").attr("hand_back")(to_tuples(parcels), wholes);
  };
  return exchange;
}

}  // namespace

detail::Sharding to_sharding(const py::handle& sharding) {
  detail::Sharding result;
  for (const py::handle shard : sharding.attr("shards")) {
    detail::Shard& own = result.shards.emplace_back();
    own.whole_shape = shard.attr("whole_shape").cast<std::vector<std::int64_t>>();
    own.weight = shard.attr("weight").cast<double>();
    own.first_entry = shard.attr("first_entry").cast<std::int64_t>();
    own.picks = shard.attr("picks").cast<std::optional<at::Tensor>>().value_or(at::Tensor());
    if (shard.attr("is_split").cast<bool>()) {
      own.gather = [shard] {
        const py::gil_scoped_acquire lock;
        return shard.attr("gather")().cast<at::Tensor>();
      };
      own.run_of = [shard](std::int64_t length) {
        const py::gil_scoped_acquire lock;
        return shard.attr("holding")
            .attr("run_of")(length)
            .cast<std::pair<std::int64_t, std::int64_t>>();
      };
    }
  }
  for (const py::handle layer : sharding.attr("resting")) {
    const auto [shape, entry] = layer.cast<std::pair<std::vector<std::int64_t>, py::dict>>();
    result.resting.push_back({shape, to_parameter_state(entry).numbers});
  }
  result.ranks = sharding.attr("ranks").cast<std::int64_t>();
  result.sum = [sharding](const std::vector<double>& numbers) {
    const py::gil_scoped_acquire lock;
    return sharding.attr("sum")(numbers).cast<std::vector<double>>();
  };
  result.exchange = to_exchange(sharding);
  return result;
}

void PythonWrapper::watch(const detail::Tensors& leaves, std::function<void(std::size_t)> receive) {
  const py::gil_scoped_acquire lock;
  receive_ = std::make_shared<std::function<void(std::size_t)>>();
  backward_.attr("watch")(leaves, py::cpp_function([shared = receive_](std::size_t leaf) {
                            if (*shared) {
                              (*shared)(leaf);
                            }
                          }));
  *receive_ = std::move(receive);
}

// It runs no Python code, which an interrupt could end with an exception.
void PythonWrapper::stop_watching() noexcept {
  *receive_ = nullptr;
}

void PythonWrapper::backward(const at::Tensor& loss) {
  const py::gil_scoped_acquire lock;
  backward_.attr("run")(loss);
}

at::Tensor PythonWrapper::finish(const at::Tensor& loss) {
  const py::gil_scoped_acquire lock;
  const py::object result = backward_.attr("finish")(loss);
  return result.is_none() ? at::Tensor() : result.cast<at::Tensor>();
}

}  // namespace cacute
