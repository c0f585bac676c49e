#include "launchers/threads.h"
#include "least_squares/damped_system.h"
#include "least_squares/small_fit.h"
#include "libtorch/operators.h"

namespace cacute::detail {
namespace {

class SmallSystem : public DampedSystem {
 public:
  explicit SmallSystem(const at::Tensor& columns)
      : columns_(columns),
        n_(columns.size(1)),
        m_(columns.size(2)),
        memory_(at::empty(
            {columns.size(0) * (SmallFit::compact_size(n_) + SmallFit::reserve_size(n_, m_))},
            at::kDouble)) {
    for_each(all_fits(columns.size(0)), [](const Place& place) { place.fit.prepare(); });
  }

  at::Tensor times(const at::Tensor& v, const Fits& fits) const override {
    return map_rows(v, m_, fits, [](const Place& place, const double* in, double* out) {
      place.fit.times(in, out);
    });
  }

  at::Tensor transposed_times(const at::Tensor& u, const Fits& fits) const override {
    return map_rows(u, n_, fits, [](const Place& place, const double* in, double* out) {
      place.fit.transposed_times(in, out);
    });
  }

  at::Tensor gram(const Fits& fits) const override {
    at::Tensor grams = at::empty({static_cast<std::int64_t>(fits.size()), n_, n_}, at::kDouble);
    auto* first = grams.data_ptr<double>();
    for_each(fits, [&](const Place& place) { place.fit.copy_gram(first + place.row * n_ * n_); });
    return grams;
  }

  void factor(const at::Tensor& units, const PerFit& dampings, const Fits& fits) override {
    units_ = units.contiguous();
    const double* first = units_.data_ptr<double>();
    for_each(fits, [&](const Place& place) {
      place.fit.factor(first + fits[place.row] * n_, dampings[fits[place.row]]);
    });
  }

  at::Tensor solve(const at::Tensor& b, const Fits& fits) const override {
    const double* units = units_.data_ptr<double>();
    return map_rows(b, n_, fits, [&](const Place& place, const double* in, double* out) {
      place.fit.solve(units + fits[place.row] * n_, in, out, place.work);
    });
  }

 private:
  struct Place {
    SmallFit fit;
    /// Among the fits of this call.
    std::int64_t row;
    /// The thread's own.
    double* work;
  };

  template <typename Job>
  void for_each(const Fits& fits, const Job& job) const {
    const double* jacobians = columns_.data_ptr<double>();
    auto* compact = memory_.data_ptr<double>();
    double* reserve = compact + columns_.size(0) * SmallFit::compact_size(n_);
    in_parallel(std::vector<std::int64_t>(fits.size(), n_ * m_), [&](std::size_t first,
                                                                     std::size_t last) {
      std::vector<double> work(m_ + 2 * n_);
      for (std::size_t row = first; row < last; ++row) {
        const std::int64_t fit = fits[row];
        job(Place{{n_, m_, jacobians + fit * n_ * m_, compact + fit * SmallFit::compact_size(n_),
                   reserve + fit * SmallFit::reserve_size(n_, m_)},
                  static_cast<std::int64_t>(row),
                  work.data()});
      }
    });
  }

  template <typename Job>
  at::Tensor map_rows(const at::Tensor& given, std::int64_t width, const Fits& fits,
                      const Job& job) const {
    const at::Tensor packed = given.contiguous();
    at::Tensor result = host_rows(packed.size(0), width);
    const double* in = packed.data_ptr<double>();
    auto* out = result.data_ptr<double>();
    const std::int64_t in_width = packed.size(1);
    for_each(fits, [&](const Place& place) {
      job(place, in + place.row * in_width, out + place.row * width);
    });
    return result;
  }

  at::Tensor columns_;
  std::int64_t n_;
  std::int64_t m_;
  at::Tensor memory_;
  at::Tensor units_;
};

}  // namespace

std::unique_ptr<DampedSystem> small_system(const at::Tensor& columns) {
  return std::make_unique<SmallSystem>(columns);
}

}  // namespace cacute::detail
