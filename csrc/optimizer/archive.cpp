// A snapshot in LibTorch's archives: nested tuples under one key. docs/formats.md describes it.

#include <cacute/optimizer.h>

#include <ATen/core/ivalue.h>
#include <torch/serialize/input-archive.h>
#include <torch/serialize/output-archive.h>

#include "base/errors.h"
#include "libtorch/operators.h"

namespace cacute {
namespace {

constexpr const char* kVersionKey = "cacute_format_version";
constexpr const char* kContentKey = "cacute_optimizer";

using c10::IValue;

IValue tuple_of(std::vector<IValue> items) {
  return c10::ivalue::Tuple::create(std::move(items));
}

std::vector<IValue> items_of(const IValue& tuple) {
  return tuple.toTupleRef().elements().vec();
}

template <typename T, typename Convert>
IValue pack_each(const T& items, Convert convert) {
  std::vector<IValue> packed;
  packed.reserve(items.size());
  for (const auto& item : items) {
    packed.push_back(convert(item));
  }
  return tuple_of(std::move(packed));
}

IValue pack(const OptionValue& value) {
  return std::visit([](const auto& held) { return IValue(held); }, value);
}

IValue pack(const at::Tensor& tensor) {
  return tensor.cpu();  // So that a machine without the device can open it.
}

IValue pack(const std::vector<at::Tensor>& tensors) {
  return pack_each(tensors, [](const at::Tensor& tensor) { return pack(tensor); });
}

template <typename T>
IValue pack(const T& value) {
  return IValue(value);
}

template <typename T>
IValue pack(const std::map<std::string, T>& named) {
  return pack_each(named, [](const auto& entry) {
    return tuple_of({entry.first, pack(entry.second)});
  });
}

OptionValue unpack_option(const IValue& value) {
  if (value.isBool()) {
    return value.toBool();
  }
  if (value.isInt()) {
    return value.toInt();
  }
  return value.isDouble() ? OptionValue(value.toDouble()) : OptionValue(value.toStringRef());
}

std::vector<at::Tensor> unpack_tensors(const IValue& packed) {
  std::vector<at::Tensor> tensors;
  for (const IValue& item : items_of(packed)) {
    tensors.push_back(item.toTensor());
  }
  return tensors;
}

template <typename Convert>
auto unpack_named(const IValue& packed, Convert convert) {
  std::map<std::string, decltype(convert(packed))> named;
  for (const IValue& entry : items_of(packed)) {
    const std::vector<IValue> pair = items_of(entry);
    named[pair.at(0).toStringRef()] = convert(pair.at(1));
  }
  return named;
}

void unpack_content(const IValue& content, Snapshot& snapshot) {
  const std::vector<IValue> fields = items_of(content);
  snapshot.method = fields.at(0).toStringRef();
  for (const IValue& packed : items_of(fields.at(1))) {
    Snapshot::Group& group = snapshot.groups.emplace_back();
    for (const IValue& shape : items_of(items_of(packed).at(0))) {
      group.shapes.push_back(shape.toIntVector());
    }
    group.options = unpack_named(items_of(packed).at(1), unpack_option);
    if (items_of(packed).size() > 2) {
      group.entry_bounds = unpack_named(items_of(packed).at(2), unpack_tensors);
    }
  }
  snapshot.trained = fields.at(2).toIntVector();
  const auto to_number = [](const IValue& v) { return v.toDouble(); };
  const auto to_tensor = [](const IValue& v) { return v.toTensor(); };
  snapshot.numbers = unpack_named(fields.at(3), to_number);
  snapshot.series = unpack_named(fields.at(4), [](const IValue& v) { return v.toDoubleVector(); });
  snapshot.tensors = unpack_named(fields.at(5), to_tensor);
  if (snapshot.format_version == 1) {
    return;
  }
  for (const IValue& packed : items_of(fields.at(6))) {
    const std::vector<IValue> entry = items_of(packed);
    snapshot.parameters[entry.at(0).toInt()] = {unpack_named(entry.at(1), to_number),
                                                unpack_named(entry.at(2), to_tensor)};
  }
}

}  // namespace

void Optimizer::save(torch::serialize::OutputArchive& archive) const {
  const Snapshot saved = snapshot();
  const IValue parameters = pack_each(saved.parameters, [](const auto& entry) {
    return tuple_of({entry.first, pack(entry.second.numbers), pack(entry.second.tensors)});
  });
  const IValue groups = pack_each(saved.groups, [](const Snapshot::Group& group) {
    std::vector<IValue> fields{
        pack_each(group.shapes, [](const auto& shape) { return IValue(shape); }),
        pack(group.options)};
    if (!group.entry_bounds.empty()) {
      fields.push_back(pack(group.entry_bounds));
    }
    return tuple_of(std::move(fields));
  });
  archive.write(kVersionKey, IValue(saved.format_version));
  archive.write(kContentKey, tuple_of({saved.method, groups, saved.trained, pack(saved.numbers),
                                       pack(saved.series), pack(saved.tensors), parameters}));
}

void Optimizer::load(torch::serialize::InputArchive& archive) {
  const char* method = shared_options().method();
  IValue version;
  if (!archive.try_read(kVersionKey, version) || !version.isInt()) {
    detail::refuse("{}: the checkpoint was not saved by a cacute optimizer", method);
  }
  Snapshot saved;
  saved.format_version = version.toInt();
  if (saved.has_readable_version()) {
    try {
      IValue content;
      archive.read(kContentKey, content);
      unpack_content(content, saved);
    } catch (const std::exception& error) {
      detail::refuse("{}: the checkpoint is damaged: {}", method, detail::headline(error));
    }
  }
  restore(saved);
}

}  // namespace cacute
