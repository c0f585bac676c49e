#include "probes/step_search.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

namespace cacute::detail {
namespace {

constexpr double kStepStride = 8;
/// Two steps agree if their parabolas differ by less than this share.
constexpr double kAgreement = 0.05;
/// A response counts as changed, or as more than noise, from this factor on.
constexpr double kClearFactor = 30;

double length_of(const std::vector<double>& a) {
  return std::sqrt(std::inner_product(a.begin(), a.end(), a.begin(), 0.0));
}

double distance_between(const std::vector<double>& a, const std::vector<double>& b) {
  return std::sqrt(std::inner_product(a.begin(), a.end(), b.begin(), 0.0, std::plus<>(),
                                      [](double u, double v) { return (u - v) * (u - v); }));
}

}  // namespace

Response Response::of(const Stencil& stencil) {
  return {length_of(stencil.slopes) * stencil.step,
          length_of(stencil.curvatures) * stencil.step * stencil.step};
}

double Response::error(double noise) const {
  // The third derivative is taken to be to the second as that is to the first.
  return noise / first + (second / first) * (second / first) / 6;
}

bool Response::resembles(const Response& earlier, double noise) const {
  const double growth = (second + noise) / (earlier.second + noise);
  // Near the minimum of a scalar loss, the first difference fades and the second stays.
  const bool still_shows =
      kClearFactor * first >= earlier.first || second > kClearFactor * kClearFactor * noise;
  const bool has_come_alive = earlier.first + earlier.second == 0 && first + second > 0;
  return growth < kClearFactor && growth > 1 / kClearFactor && still_shows && !has_come_alive;
}

StepSearch::StepSearch(Stencil first, const Setting& setting)
    : setting_(setting), first_(std::move(first)), last_(first_), best_(first_) {
  go_shorter();
}

bool StepSearch::improves(const Stencil& stencil) {
  const Stencil& shorter = is_shortening_ ? stencil : last_;
  const double step = shorter.step;
  const double error = distance_between(stencil.slopes, last_.slopes) +
                       distance_between(stencil.curvatures, last_.curvatures) * step +
                       setting_.least_noise / step;
  const Response response = Response::of(shorter);
  const double relative_error = error * step / (response.first + response.second);
  if (!(relative_error < kAgreement && error < error_)) {
    return false;
  }
  error_ = error;
  // The better of the two is kept, and the difference is mostly the other's error.
  relative_error_ = relative_error / kStepStride;
  best_ = stencil;
  return true;
}

void StepSearch::note(Stencil stencil) {
  const bool is_better = improves(stencil);
  misses_ = is_better || !has_agreement() ? 0 : misses_ + 1;
  last_ = std::move(stencil);
  if (is_better && relative_error_ < std::sqrt(setting_.epsilon) / kStepStride) {
    next_step_ = 0;
  } else if (is_shortening_) {
    go_shorter();
  } else {
    go_longer();
  }
}

void StepSearch::go_shorter() {
  const Response response = Response::of(last_);
  const bool is_faint = response.first + response.second <= kClearFactor * setting_.least_noise ||
                        response.second <= setting_.least_noise;
  next_step_ = last_.step / kStepStride;
  if (misses_ == 0 && !is_faint && next_step_ >= setting_.shortest) {
    return;
  }
  // Longer steps cannot help if shorter ones have.
  if (best_.step < first_.step / (2 * kStepStride)) {
    next_step_ = 0;
    return;
  }
  is_shortening_ = false;
  misses_ = 0;
  last_ = first_;
  go_longer();
}

void StepSearch::go_longer() {
  const Response response = Response::of(last_);
  const double size = response.first + response.second;
  const bool is_faint = size <= kClearFactor * setting_.least_noise;
  next_step_ = last_.step * (is_faint ? std::pow(setting_.epsilon, -1.0 / 6) : kStepStride);
  // Noise can make one pair look worse by chance.
  if (misses_ > 1 || !std::isfinite(size) || !(next_step_ > 0) || next_step_ > setting_.longest) {
    next_step_ = 0;
  }
}

}  // namespace cacute::detail
