add_library(cacute STATIC
  core/algebra.cpp
  core/archive.cpp
  core/backward_objective.cpp
  core/batches.cpp
  core/closure_objective.cpp
  core/cubic_model.cpp
  core/dense_system.cpp
  core/distributed_objective.cpp
  core/gradient_graph.cpp
  core/group_weights.cpp
  core/groups.cpp
  core/host_copy.cpp
  core/landscape.cpp
  core/line.cpp
  core/matrix_free_system.cpp
  core/move.cpp
  core/newton_system.cpp
  core/optimizer.cpp
  core/options.cpp
  core/parameter_vector.cpp
  core/replay.cpp
  core/report.cpp
  core/secular.cpp
  core/snapshot.cpp
  core/state.cpp
  core/step.cpp
  core/vector_pool.cpp
  methods/acccacun.cpp
  methods/adam_kernels.cpp
  methods/adgd.cpp
  methods/cacuadam.cpp
  methods/cacuadan.cpp
  methods/cacuadan_plus.cpp
  methods/cacuadgd.cpp
  methods/caculbfgs.cpp
  methods/cacun.cpp
  methods/cacuregnewton.cpp
  methods/cacusgd.cpp
  methods/cubic_search.cpp
  methods/lbfgs_diagonal.cpp
  methods/lbfgs_memory.cpp
  methods/nesterovls.cpp
  methods/newton_steps.cpp
  methods/polyak.cpp
  methods/registry.cpp
)
add_library(cacute::cacute ALIAS cacute)
cacute_configure(cacute)
target_include_directories(cacute PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
target_link_libraries(cacute PUBLIC torch)
if(CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  # So that sqrt vectorises, and every processor and thread count gives the same bits.
  set_source_files_properties(methods/adam_kernels.cpp PROPERTIES
    SKIP_UNITY_BUILD_INCLUSION ON
    COMPILE_OPTIONS "-fno-math-errno;-ffp-contract=off")
endif()

if(NOT CACUTE_BUILD_PROGRAM)
  return()
endif()

find_package(CLI11 REQUIRED)
find_package(LibArchive REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(ZLIB REQUIRED)

add_library(cacute_problems STATIC
  data/byte_source.cpp
  data/idx.cpp
  data/libsvm.cpp
  data/line_reader.cpp
  data/sparse_kernels.cpp
  data/sparse_matrix.cpp
  data/sparse_rows.cpp
  problems/autograd_objective.cpp
  problems/closed_form_objective.cpp
  problems/design.cpp
  problems/encoding.cpp
  problems/linear_map.cpp
  problems/linear_problem.cpp
  problems/link.cpp
  problems/log_sum_exp_link.cpp
  problems/logistic_kernels.cpp
  problems/logistic_link.cpp
  problems/networks.cpp
  problems/softmax_link.cpp
)
cacute_configure(cacute_problems)
target_link_libraries(cacute_problems PUBLIC cacute PRIVATE LibArchive::LibArchive ZLIB::ZLIB)
if(OpenMP_CXX_FOUND)
  # at::parallel_for is a template, and runs on one thread without this.
  # Flags, not the imported target: its library path would clash with a LibTorch's own runtime.
  separate_arguments(openmp_flags NATIVE_COMMAND "${OpenMP_CXX_FLAGS}")
  target_compile_options(cacute_problems PRIVATE ${openmp_flags})
  target_link_options(cacute_problems INTERFACE ${openmp_flags})
endif()
# These flags let loops with exp and with conditions vectorise. They change no result.
set_source_files_properties(data/sparse_kernels.cpp problems/logistic_kernels.cpp PROPERTIES
  SKIP_UNITY_BUILD_INCLUSION ON
  COMPILE_OPTIONS "-fno-math-errno;-fno-trapping-math")

add_library(cacute_commands STATIC
  bench/device_meter.cpp
  bench/experiments.cpp
  bench/host_memory.cpp
  bench/paper_experiment.cpp
  bench/step_cost.cpp
  cli/batch_order.cpp
  cli/bundle.cpp
  cli/checkpoint.cpp
  cli/driver.cpp
  cli/hardware.cpp
  cli/linear_task.cpp
  cli/model_file.cpp
  cli/network_task.cpp
  cli/output_file.cpp
  cli/predict.cpp
  cli/progress_bar.cpp
  cli/run.cpp
  cli/summary.cpp
  cli/torch_driver.cpp
  cli/trace.cpp
  cli/train.cpp
)
cacute_configure(cacute_commands)
target_link_libraries(cacute_commands PUBLIC cacute_problems nlohmann_json::nlohmann_json)
# Little time is spent in this code, and much in optimising it.
target_compile_options(cacute_commands PRIVATE $<$<CONFIG:Release>:-O1>)
if(TARGET torch_cuda)
  find_package(CUDAToolkit REQUIRED)
  target_sources(cacute_commands PRIVATE bench/cuda_meter.cpp)
  target_compile_definitions(cacute_commands PRIVATE CACUTE_WITH_CUDA)
  target_link_libraries(cacute_commands PRIVATE CUDA::cudart c10_cuda ${CMAKE_DL_LIBS})
endif()

add_executable(cacute_program cli/main.cpp)
cacute_configure(cacute_program)
target_compile_definitions(cacute_program PRIVATE CACUTE_VERSION="${PROJECT_VERSION}")
target_link_libraries(cacute_program PRIVATE cacute_commands CLI11::CLI11)
target_compile_options(cacute_program PRIVATE -O0)
set_target_properties(cacute_program PROPERTIES
  OUTPUT_NAME cacute
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
