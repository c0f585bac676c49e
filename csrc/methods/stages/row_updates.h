#pragma once

// What `sparse_updates` keeps of a table's rows. passes/table_rows.h has the update.

#include <string>

#include "drivers/mini_batch_step.h"

namespace cacute::detail {

StateLayout row_update_layout();

/// The steps since each named row last moved, with this one.
at::Tensor row_gaps_of(const ParameterView& view);
/// Notes which rows a step has moved for good.
void record_row_updates(ParameterViews& views);

/// What to tell the user if the option is missing, or serves nothing. Otherwise it is empty.
std::string hint_on_sparse_updates(MiniBatchStep& step);

}  // namespace cacute::detail
