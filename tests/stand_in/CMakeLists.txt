# What takes a GPU's place: a device over host memory, and the CUDA kernels played by the CPU.
add_library(cacute_stand_in OBJECT played_grid.cpp played_threads.cpp stand_in_device.cpp)
cacute_configure(cacute_stand_in)
# A fortified longjmp refuses to change stacks.
target_compile_options(cacute_stand_in PRIVATE -O1 -U_FORTIFY_SOURCE)
target_include_directories(cacute_stand_in PUBLIC ${CMAKE_CURRENT_SOURCE_DIR}/..)
target_link_libraries(cacute_stand_in PUBLIC cacute)

set(grid_file ${PROJECT_SOURCE_DIR}/csrc/kernels/grid.cuh)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${grid_file})

# Compiles grid.cuh for the CPU, with one text in it replaced by another.
function(cacute_play_kernels variant text replacement)
  file(READ ${grid_file} source)
  string(FIND "${source}" "${text}" place)
  if(place EQUAL -1)
    message(FATAL_ERROR "grid.cuh no longer has '${text}', which the variant ${variant} replaces")
  endif()
  string(REPLACE "${text}" "${replacement}" source "${source}")
  file(CONFIGURE OUTPUT ${variant}/grid.cuh CONTENT "@source@" @ONLY)
  add_library(cacute_${variant} OBJECT played_kernels.cpp)
  cacute_configure(cacute_${variant})
  target_include_directories(cacute_${variant} PRIVATE .. ${CMAKE_CURRENT_BINARY_DIR})
  target_compile_definitions(cacute_${variant} PRIVATE
    kernels=${variant}_kernels CACUTE_VARIANT="${variant}" CACUTE_GRID_FILE="${variant}/grid.cuh")
  target_compile_options(cacute_${variant} PRIVATE -O1 -ffp-contract=off -Wno-unknown-pragmas)
  target_compile_features(cacute_${variant} PRIVATE cxx_std_17)
  target_link_libraries(cacute_stand_in INTERFACE $<TARGET_OBJECTS:cacute_${variant}>)
  add_dependencies(cacute_stand_in cacute_${variant})
endfunction()

cacute_play_kernels(intact "#pragma once" "#pragma once")
cacute_play_kernels(no_barrier "__syncthreads()" "")
cacute_play_kernels(no_bounds_check "i < end)" "true)")

find_program(CACUTE_NVCC nvcc)
if(CACUTE_NVCC)
  add_test(NAME Nvcc.CompilesEveryKernel
    COMMAND ${CACUTE_NVCC} --cubin --std=c++17 --gpu-architecture=sm_90 --fmad=false
      --Werror=all-warnings --ptxas-options=--warn-on-local-memory-usage,--warning-as-error
      -I${PROJECT_SOURCE_DIR}/csrc -I${CMAKE_CURRENT_SOURCE_DIR}/..
      ${CMAKE_CURRENT_SOURCE_DIR}/all_kernels.cu)
else()
  add_test(NAME Nvcc.CompilesEveryKernel COMMAND ${CMAKE_COMMAND} -E echo "there is no nvcc")
endif()
set_tests_properties(Nvcc.CompilesEveryKernel PROPERTIES
  LABELS library_tests SKIP_REGULAR_EXPRESSION "there is no nvcc")
