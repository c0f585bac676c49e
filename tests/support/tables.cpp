#include "support/tables.h"

namespace cacute::testing {

data::Table table_of(const Tensor& dense, int classes) {
  data::Table table;
  table.rows.columns = dense.size(1);
  table.zero_index_line = 1;
  const auto entries = dense.accessor<double, 2>();
  for (std::int64_t row = 0; row < dense.size(0); ++row) {
    for (std::int64_t column = 0; column < dense.size(1); ++column) {
      if (entries[row][column] != 0) {
        table.rows.add(column, entries[row][column]);
      }
    }
    table.rows.end_row();
    table.labels.push_back(static_cast<double>(row % classes));
    table.label_lines[table.labels.back()] = 1;
  }
  return table;
}

Tensor random_sparse(std::int64_t rows, std::int64_t columns) {
  return torch::randn({rows, columns}, torch::kDouble) * torch::rand({rows, columns}).lt(0.6);
}

bool close(const Tensor& a, const Tensor& b) {
  return torch::allclose(a.cpu(), b.cpu(), 1e-9, 1e-11);
}

}  // namespace cacute::testing
