#include "search/directional_derivatives.h"

#include <algorithm>
#include <utility>

#include "libtorch/operators.h"
#include "objectives/domain.h"
#include "search/differences.h"
#include "tensors/host_pages.h"
#include "tensors/tensor_lists.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

class Probe {
 public:
  Probe(TensorLoss& loss, const ParameterVector& parameters, const ParameterViews& views,
        const DirectionByPack& direction, Probing probing)
      : loss_(loss),
        parameters_(parameters),
        views_(views),
        direction_(direction),
        probing_(probing),
        packs_(views.packs()) {}

  DirectionalDerivatives measure() {
    Tensors seeds(loss_.may_have_second_derivative() ? parameters_.leaves().size() : 0);
    const Sums sums = sum_up(seeds);
    at::Tensor curvature = seeds.empty() ? at::Tensor() : exact_curvature(std::move(seeds));
    loss_.release_graph();
    const CurvatureSource source =
        curvature.defined() ? CurvatureSource::Exact : CurvatureSource::FiniteDifference;
    const at::Tensor slope = loss_.is_repeatable() ? sums.slope : slope_here();
    if (!curvature.defined()) {
      curvature = differenced_curvature(slope, sums.square_length);
    }
    return {slope + sums.decay_slope, curvature + sums.decay_curvature, source};
  }

 private:
  struct Sums {
    at::Tensor square_length;
    at::Tensor slope;
    at::Tensor decay_slope;
    at::Tensor decay_curvature;
  };

  at::Tensor zero() const {
    return at::zeros({}, at::device(views_.home()).dtype(accumulator_type(views_.home())));
  }

  void add_dot(const at::Tensor& sum, const Tensors& a, const Tensors& b, double weight = 1) const {
    sum.add_(dot_of(a, b).to(views_.home()), weight);
  }

  /// Also keeps the direction in `seeds`, unless that is empty.
  Sums sum_up(Tensors& seeds) const {
    Sums sums{zero(), zero(), zero(), zero()};
    for (const Pack& pack : packs_) {
      const Tensors d = direction_(pack);
      Tensors gradients(pack.count);
      for (std::size_t i = 0; i < pack.count; ++i) {
        gradients[i] = views_[pack.first + i].gradient;
      }
      const at::Tensor square_length = dot_of(d, d).to(views_.home());
      sums.square_length.add_(square_length);
      add_dot(sums.slope, d, gradients);
      if (const double decay = views_[pack.first].terms.l2; decay != 0) {
        add_dot(sums.decay_slope, d, views_.values(pack), decay);
        sums.decay_curvature.add_(square_length, decay);
      }
      if (!seeds.empty()) {
        keep_as_seeds(pack, d, seeds);
      }
    }
    return sums;
  }

  void keep_as_seeds(const Pack& pack, const Tensors& d, Tensors& seeds) const {
    const Tensors rounded = converted(d, views_[pack.first].value.scalar_type());
    for (std::size_t i = 0; i < pack.count; ++i) {
      const ParameterView& view = views_[pack.first + i];
      seeds[view.leaf] =
          view.parameter.is_complex() ? at::view_as_complex(rounded[i].clone()) : rounded[i];
    }
  }

  /// ⟨d, ·⟩ of a tensor for each leaf.
  at::Tensor along_direction(const Tensors& by_leaf) const {
    const Tensors by_owner = parameters_.summed_for_owners(by_leaf);
    at::Tensor sum = zero();
    for (const Pack& pack : packs_) {
      Tensors others(pack.count);
      for (std::size_t i = 0; i < pack.count; ++i) {
        others[i] = by_owner[views_[pack.first + i].leaf];
      }
      add_dot(sum, direction_(pack), others);
    }
    return sum;
  }

  at::Tensor slope_here() const {
    return along_direction(loss_.evaluate(/*curvature_follows=*/false).gradients);
  }

  /// Undefined if the loss has no second derivative.
  at::Tensor exact_curvature(Tensors seeds) const {
    for (std::size_t leaf = 0; leaf < seeds.size(); ++leaf) {
      seeds[leaf] = seeds[parameters_.owner_of(leaf)];
    }
    const at::Tensor curvature = loss_.curvature_along(seeds);
    for (at::Tensor& seed : seeds) {
      discard(std::move(seed));
    }
    return curvature.defined() ? curvature.to(views_.home()) : curvature;
  }

  at::Tensor differenced_curvature(const at::Tensor& slope, const at::Tensor& square_length) const {
    constexpr double kNearSpacing = 1e-5;
    Differences rule = differences_for(parameters_.working_epsilon());
    if (probing_ == Probing::Near && !rule.are_central) {
      rule.spacing = std::min(rule.spacing, kNearSpacing);
    }
    const at::Tensor square_size = zero();
    for (const Pack& pack : packs_) {
      const Tensors values = widened(views_.values(pack));
      add_dot(square_size, values, values);
    }
    const at::Tensor t = (square_size.sqrt() + 1) * rule.spacing / square_length.sqrt();
    const Reading behind = read_at(-t, rule.are_central);
    const Reading ahead = rule.are_central ? read_at(t, true) : Reading{slope, {}};
    // Narrow parameters cannot follow the direction exactly.
    const at::Tensor span =
        rule.are_central ? (ahead.position - behind.position) / square_length : t;
    // A probe that leaves the loss's domain says nothing against the point itself.
    return ((ahead.slope - behind.slope) / span).nan_to_num_(0.0, 0.0, 0.0);
  }

  /// ⟨d, g⟩ and ⟨d, x⟩ at a point.
  struct Reading {
    at::Tensor slope;
    at::Tensor position;
  };

  /// At x + t·d. The direction may depend on x, so it is only made while the parameters hold x.
  Reading read_at(const at::Tensor& t, bool with_position) const {
    const Tensors values = views_.values({0, views_.size()});
    Tensors gradients;
    Reading reading{{}, zero()};
    bool is_outside = false;
    {
      const Backup backup(values);
      try {
        for (const Pack& pack : packs_) {
          const Tensors d = direction_(pack);
          add_multiple(pack.of(values), d, t);
          if (with_position) {
            add_dot(reading.position, d, pack.of(values));
          }
        }
        const auto evaluate = [&] { return loss_.evaluate(/*curvature_follows=*/false); };
        is_outside = nullptr != domain_error_of([&] { gradients = evaluate().gradients; },
                                                [&] {
                                                  backup.restore();
                                                  evaluate();
                                                });
      } catch (...) {
        backup.restore();
        throw;
      }
      backup.restore();
    }
    reading.slope = is_outside ? zero() + StepReport::kUnknown : along_direction(gradients);
    return reading;
  }

  TensorLoss& loss_;
  const ParameterVector& parameters_;
  const ParameterViews& views_;
  const DirectionByPack& direction_;
  Probing probing_;
  std::vector<Pack> packs_;
};

}  // namespace

DirectionalDerivatives measure_derivatives(TensorLoss& loss, const ParameterVector& parameters,
                                           const ParameterViews& views,
                                           const DirectionByPack& direction, Probing probing) {
  return Probe(loss, parameters, views, direction, probing).measure();
}

}  // namespace cacute::detail
