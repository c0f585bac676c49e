#pragma once
#include <cstdlib>
#define KNOB(name, value)                    \
  ([] {                                      \
    const char* t = std::getenv("K_" #name); \
    return t ? std::atof(t) : double(value); \
  }())
