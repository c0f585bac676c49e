cmake_minimum_required(VERSION 3.22)
# pyproject.toml reads the version from this line.
project(cacute VERSION 0.4.0 DESCRIPTION "Optimizers for LibTorch that find their own step" LANGUAGES C CXX)

option(CACUTE_BUILD_PROGRAM "Build the cacute program" ${PROJECT_IS_TOP_LEVEL})
option(CACUTE_BUILD_TESTS "Build the tests and the examples" OFF)
option(CACUTE_BUILD_BENCHMARKS "Build the benchmarks" OFF)
option(CACUTE_BUILD_PYTHON "Build the Python extension, against the torch that Python imports" OFF)
option(CACUTE_WARNINGS_AS_ERRORS "Fail on a compiler warning" OFF)
option(CACUTE_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)
option(CACUTE_UNITY_BUILD "Compile each target in a few large units, which parse LibTorch once" ON)

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()

if(CACUTE_BUILD_PYTHON)
  if(CACUTE_BUILD_PROGRAM OR CACUTE_BUILD_TESTS OR CACUTE_BUILD_BENCHMARKS)
    message(FATAL_ERROR "CACUTE_BUILD_PYTHON builds the extension alone, so turn the other parts off")
  endif()
  # The extension exports one function.
  set(CMAKE_CXX_VISIBILITY_PRESET hidden)
  set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
endif()

include(cmake/Dependencies.cmake)
include(cmake/Targets.cmake)

add_subdirectory(csrc)

if(CACUTE_BUILD_PYTHON)
  add_subdirectory(python)
else()
  include(cmake/Install.cmake)
endif()
if(CACUTE_BUILD_TESTS)
  enable_testing()
  add_subdirectory(examples)
  add_subdirectory(tests)
endif()
if(CACUTE_BUILD_BENCHMARKS)
  add_subdirectory(benchmarks)
endif()
