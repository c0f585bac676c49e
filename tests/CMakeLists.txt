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

add_library(cacute_test_support OBJECT
  support/helpers.cpp
  support/main.cpp
  support/reference.cpp
  support/stand_in_device.cpp
)
cacute_configure(cacute_test_support)
target_compile_options(cacute_test_support PRIVATE -O1)
target_include_directories(cacute_test_support PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(cacute_test_support PUBLIC cacute_commands GTest::gmock GTest::gtest)

cacute_add_tests(library_tests
  core/batches_test.cpp
  core/closure_test.cpp
  core/cubic_model_test.cpp
  core/device_test.cpp
  core/distributed_test.cpp
  core/failure_test.cpp
  core/groups_test.cpp
  core/host_copy_test.cpp
  core/newton_system_test.cpp
  core/parameters_test.cpp
  core/snapshot_test.cpp
  core/vector_pool_test.cpp
  methods/adam_kernels_test.cpp
  methods/bounds_test.cpp
  methods/extensions_test.cpp
  methods/reference_test.cpp
  support/suites.cpp
)

cacute_add_tests(program_tests
  cli/checkpoint_test.cpp
  cli/examples_test.cpp
  cli/program.cpp
  cli/predict_test.cpp
  cli/train_test.cpp
  data/idx_test.cpp
  data/libsvm_test.cpp
  problems/linear_problem_test.cpp
)
find_package(LibArchive REQUIRED)
target_link_libraries(program_tests PRIVATE LibArchive::LibArchive)
add_dependencies(program_tests cacute_program
  data_parallel fashion_cnn fashion_mlp full_batch mini_batch physics_informed)

foreach(route find_package fetch_content)
  add_test(NAME Package.${route}
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/package/check ${route} ${PROJECT_SOURCE_DIR} ${PROJECT_BINARY_DIR}
      -DTorch_DIR=${Torch_DIR} -DCMAKE_CXX_COMPILER_LAUNCHER=${CMAKE_CXX_COMPILER_LAUNCHER})
  set_tests_properties(Package.${route} PROPERTIES LABELS package COST 100)
endforeach()
