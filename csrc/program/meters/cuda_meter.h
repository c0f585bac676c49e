#pragma once

#include "program/meters/device_meter.h"

namespace cacute::cli {

double cuda_seconds_of(const char* name, c10::Device device, const std::function<void()>& work);
std::int64_t cuda_peak_bytes_of(c10::Device device, const std::function<void()>& work);

}  // namespace cacute::cli
