find_package(GTest REQUIRED)

# One CTest test for each GoogleTest suite. A test for each case would spend its time loading LibTorch.
function(cacute_add_tests target)
  add_executable(${target} ${ARGN})
  cacute_configure(${target})
  target_link_libraries(${target} PRIVATE cacute_test_support)
  # Test bodies run once, and optimising them would double the time to compile.
  target_compile_options(${target} PRIVATE -O0)
  set(script ${CMAKE_CURRENT_BINARY_DIR}/${target}_suites.cmake)
  file(GENERATE OUTPUT ${script} CONTENT "\
set(executable [[$<TARGET_FILE:${target}>]])
set(environment [[CACUTE_TEST_DIR=${CMAKE_CURRENT_SOURCE_DIR};CACUTE_PROGRAM=$<TARGET_FILE:cacute_program>]])
set(label ${target})
include([[${CMAKE_CURRENT_SOURCE_DIR}/add_suites.cmake]])
")
  set_property(DIRECTORY APPEND PROPERTY TEST_INCLUDE_FILES ${script})
endfunction()

add_subdirectory(stand_in)

add_library(cacute_test_support OBJECT
  support/helpers.cpp
  support/main.cpp
  support/reference.cpp
)
cacute_configure(cacute_test_support)
target_compile_options(cacute_test_support PRIVATE -O1)
target_include_directories(cacute_test_support PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(cacute_test_support PUBLIC cacute_commands GTest::gmock GTest::gtest)

cacute_add_tests(library_tests
  drivers/mini_batch_driver_test.cpp
  drivers/tf32_test.cpp
  fitting/caculm_test.cpp
  fitting/calls/results_test.cpp
  fitting/calls/calls_test.cpp
  gradients/accumulation_test.cpp
  gradients/differentiator_test.cpp
  jacobians/linearizer_test.cpp
  kernels/edits_test.cpp
  kernels/numbers_test.cpp
  launchers/grid_test.cpp
  least_squares/damped_system_test.cpp
  libtorch/private_names_test.cpp
  methods/averaging/averaging_test.cpp
  methods/averaging/user_edits_test.cpp
  methods/bounds_test.cpp
  methods/handover/adamw_rates_test.cpp
  methods/handover/adamw_test.cpp
  methods/mini_batch/cacuadam_test.cpp
  methods/mini_batch/first_release_test.cpp
  methods/mini_batch/sgd_constants_test.cpp
  methods/mini_batch/sgd_momentum_test.cpp
  methods/quasi_newton/box_test.cpp
  methods/quasi_newton/cacubfgs_test.cpp
  methods/quasi_newton/caculbfgs_test.cpp
  methods/quasi_newton/precision_test.cpp
  methods/reference_test.cpp
  methods/registry_test.cpp
  methods/soap/blocks_test.cpp
  methods/soap/cacusoap_test.cpp
  methods/soap/power_iteration_test.cpp
  methods/soap/waves_test.cpp
  methods/stages/decide_test.cpp
  methods/stages/directed_step_test.cpp
  methods/stages/layer_structure_test.cpp
  methods/stages/row_updates_test.cpp
  methods/step_size/evidence_test.cpp
  methods/step_size/guess_test.cpp
  methods/step_size/loudness_test.cpp
  newton/newton_system_test.cpp
  objectives/batches_test.cpp
  objectives/closure_test.cpp
  objectives/distributed_test.cpp
  objectives/domain_test.cpp
  objectives/replay_test.cpp
  optimality/optimality_check_test.cpp
  optimizer/device_test.cpp
  optimizer/failure_test.cpp
  optimizer/groups_test.cpp
  optimizer/matches_host_test.cpp
  optimizer/reach_test.cpp
  optimizer/snapshot_test.cpp
  passes/passes_test.cpp
  probes/probes_test.cpp
  search/cubic_model_test.cpp
  support/instances.cpp
  support/suites.cpp
  tensors/checked_state_test.cpp
  vectors/host_copy_test.cpp
  vectors/parameters_test.cpp
  vectors/vector_pool_test.cpp
)
target_link_libraries(library_tests PRIVATE cacute_stand_in)

cacute_add_tests(program_tests
  data/idx_test.cpp
  data/libsvm_test.cpp
  problems/linear_problem_test.cpp
  problems/matrices/design_test.cpp
  program/commands/predict_test.cpp
  program/commands/train_test.cpp
  program/experiments/bench_test.cpp
  program/files/output_file_test.cpp
  program/training/batch_order_test.cpp
  program/training/checkpoint_test.cpp
  support/program.cpp
  support/tables.cpp
)
find_package(LibArchive REQUIRED)
target_link_libraries(program_tests PRIVATE cacute_stand_in LibArchive::LibArchive)
add_dependencies(program_tests cacute_program)

if(CACUTE_SANITIZE)
  # The code that indexes memory itself.
  cacute_add_tests(reader_and_kernel_tests
    data/idx_test.cpp
    data/libsvm_test.cpp
    methods/stages/row_updates_test.cpp
    passes/passes_test.cpp
    support/program.cpp
    support/suites.cpp
    support/tables.cpp
  )
  target_link_libraries(reader_and_kernel_tests PRIVATE cacute_stand_in LibArchive::LibArchive)
endif()

file(GLOB_RECURSE public_headers CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/include/*.h)
add_custom_command(OUTPUT header_examples.cpp
  COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/examples/from_headers header_examples.cpp ${public_headers}
  DEPENDS examples/from_headers ${public_headers})
cacute_add_tests(example_tests examples/examples_test.cpp header_examples.cpp support/program.cpp)
add_dependencies(example_tests cacute_program
  curve_fit data_parallel fashion_cnn fashion_mlp full_batch mini_batch ordinary_loop physics_informed)

foreach(route find_package fetch_content)
  add_test(NAME Package.${route}
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/package/check ${route} ${PROJECT_SOURCE_DIR} ${PROJECT_BINARY_DIR}
      -DTorch_DIR=${Torch_DIR} -DCMAKE_CXX_COMPILER_LAUNCHER=${CMAKE_CXX_COMPILER_LAUNCHER})
  set_tests_properties(Package.${route} PROPERTIES LABELS package COST 100)
endforeach()
