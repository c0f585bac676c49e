# Most of a build's time would go to parsing LibTorch's headers, and to optimising code that only
# calls it. So the library is a few large units, and only its own loops get the whole optimiser.

if(CACUTE_BUILD_PYTHON)
  # python/CMakeLists.txt adds the binding.
  Python_add_library(cacute MODULE WITH_SOABI)
else()
  add_library(cacute STATIC)
  add_library(cacute::cacute ALIAS cacute)
endif()
cacute_configure_library(cacute)
target_include_directories(cacute PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
target_link_libraries(cacute PUBLIC torch)
cacute_optimize(cacute -O1)

# Every source that needs all of ATen, of autograd's nodes or of the archives belongs here.
cacute_add_unit(cacute core
  base/options.cpp
  base/report.cpp
  drivers/flat_driver.cpp
  drivers/flat_moments.cpp
  drivers/full_batch_driver.cpp
  drivers/full_batch_step.cpp
  drivers/least_squares_driver.cpp
  drivers/mini_batch_driver.cpp
  drivers/mini_batch_step.cpp
  drivers/modes.cpp
  gradients/accumulation.cpp
  gradients/backward_watch.cpp
  gradients/differentiator.cpp
  gradients/failures.cpp
  gradients/gradient_graph.cpp
  gradients/gradient_stamp.cpp
  gradients/graph_survey.cpp
  gradients/leave_gradients.cpp
  gradients/product_reducer.cpp
  launchers/cuda_grid.cpp
  launchers/grid.cpp
  launchers/host_loop.cpp
  launchers/nvrtc.cpp
  launchers/table.cpp
  launchers/threads.cpp
  libtorch/dispatch_modes.cpp
  libtorch/graph_internals.cpp
  libtorch/node_calls.cpp
  methods/handover/adamw_archive.cpp
  methods/registry.cpp
  objectives/batches.cpp
  objectives/closure_loss.cpp
  objectives/distributed_objective.cpp
  objectives/domain.cpp
  objectives/flat_objective.cpp
  objectives/given_gradients.cpp
  objectives/objective_loss.cpp
  objectives/replay.cpp
  optimizer/archive.cpp
  optimizer/driver.cpp
  optimizer/groups.cpp
  optimizer/lazy_parameters.cpp
  optimizer/optimizer.cpp
  optimizer/parameter_states.cpp
  optimizer/snapshot.cpp
  optimizer/state.cpp
  optimizer/step_log.cpp
  passes/grids.cpp
  passes/passes.cpp
  passes/portable.cpp
  passes/portable_windows.cpp
  passes/self_check.cpp
  passes/window.cpp
  tensors/checked_state.cpp
  tensors/host_pages.cpp
  tensors/named_rows.cpp
  tensors/parameter_views.cpp
  tensors/samples.cpp
  tensors/sharding.cpp
  tensors/tensor_lists.cpp
  vectors/box.cpp
  vectors/entry_bounds.cpp
  vectors/group_weights.cpp
  vectors/host_copy.cpp
  vectors/multi_tensor.cpp
  vectors/parameter_vector.cpp
  vectors/reading.cpp
  vectors/vector_pool.cpp
)
if(NOT CACUTE_BUILD_PYTHON)
  # Python has no use for these.
  cacute_add_unit(cacute core
    methods/averaging/batch_norm.cpp
    methods/handover/hand_over.cpp
  )
endif()

cacute_add_unit(cacute methods
  methods/averaging/averaging.cpp
  methods/first_order/adgd.cpp
  methods/first_order/cacuadgd.cpp
  methods/first_order/nesterovls.cpp
  methods/first_order/polyak.cpp
  methods/handover/adamw_rates.cpp
  methods/handover/adamw_state.cpp
  methods/handover/earlier_rules.cpp
  methods/mini_batch/adam_direction.cpp
  methods/mini_batch/cacuadam.cpp
  methods/mini_batch/cacusgd.cpp
  methods/mini_batch/sgd_constants.cpp
  methods/mini_batch/sgd_momentum.cpp
  methods/quasi_newton/broyden_matrix.cpp
  methods/quasi_newton/broyden_rule.cpp
  methods/quasi_newton/cacubfgs.cpp
  methods/quasi_newton/caculbfgs.cpp
  methods/quasi_newton/iterations.cpp
  methods/quasi_newton/lbfgs_memory.cpp
  methods/quasi_newton/parameter_sizes.cpp
  methods/quasi_newton/patience.cpp
  methods/second_order/acccacun.cpp
  methods/second_order/cacuadan.cpp
  methods/second_order/cacuadan_plus.cpp
  methods/second_order/cacun.cpp
  methods/second_order/cacuregnewton.cpp
  methods/second_order/newton_steps.cpp
  methods/soap/bases.cpp
  methods/soap/blocks.cpp
  methods/soap/cacusoap.cpp
  methods/soap/matrices.cpp
  methods/soap/power_iteration.cpp
  methods/soap/refresh.cpp
  methods/soap/rotated_step.cpp
  methods/soap/schedule.cpp
  methods/soap/soap_direction.cpp
  methods/soap/waves.cpp
  methods/soap/whole_layers.cpp
  methods/stages/apply.cpp
  methods/stages/decide.cpp
  methods/stages/directed_step.cpp
  methods/stages/eval_mode.cpp
  methods/stages/layer_state.cpp
  methods/stages/layer_structure.cpp
  methods/stages/measure.cpp
  methods/stages/row_updates.cpp
  methods/stages/starts.cpp
  methods/step_size/evidence.cpp
  methods/step_size/guess.cpp
  methods/step_size/loudness.cpp
  methods/step_size/step_size_rule.cpp
  newton/dense_system.cpp
  newton/matrix_free_system.cpp
  newton/newton_system.cpp
  newton/secular.cpp
  search/cubic_model.cpp
  search/cubic_search.cpp
  search/directional_derivatives.cpp
  search/line.cpp
  search/move.cpp
  search/regularized_objective.cpp
)

cacute_add_unit(cacute fitting
  fitting/attempts.cpp
  fitting/batch_rows.cpp
  fitting/caculm.cpp
  fitting/calls/bands_and_intervals.cpp
  fitting/calls/least_squares.cpp
  fitting/calls/minimize.cpp
  fitting/calls/results.cpp
  fitting/endings.cpp
  fitting/fit_errors.cpp
  fitting/fit_problems.cpp
  fitting/new_starts.cpp
  fitting/scalar_loss.cpp
  fitting/scalar_surface.cpp
  fitting/user_function.cpp
  inference/crossing.cpp
  inference/fit_report.cpp
  inference/implicit_gradient.cpp
  inference/names.cpp
  inference/profile.cpp
  inference/quantiles.cpp
  inference/refit.cpp
  inference/several_starts.cpp
  jacobians/block_jacobian.cpp
  jacobians/closure_residuals.cpp
  jacobians/derivative_check.cpp
  jacobians/graph_views.cpp
  jacobians/jacobian.cpp
  jacobians/linearizer.cpp
  jacobians/recorder.cpp
  jacobians/recording.cpp
  jacobians/residual_function.cpp
  jacobians/row_sweep.cpp
  least_squares/batched_qr.cpp
  least_squares/column_scales.cpp
  least_squares/covariance.cpp
  least_squares/factored_system.cpp
  least_squares/fit_state.cpp
  least_squares/iterative_system.cpp
  least_squares/levenberg_marquardt.cpp
  least_squares/observed_information.cpp
  least_squares/small_system.cpp
  least_squares/sum_of_squares.cpp
  losses/robust_loss.cpp
  optimality/clear_minimum.cpp
  optimality/lost_parameters.cpp
  optimality/optimality_check.cpp
  optimality/residual_surface.cpp
  optimality/surroundings.cpp
  probes/ladder.cpp
  probes/remainders.cpp
  probes/step_search.cpp
)

cacute_add_objects(cacute_loops
  jacobians/finite_differences.cpp
  jacobians/row_jacobian.cpp
  least_squares/small_fit.cpp
  methods/quasi_newton/lbfgs_diagonal.cpp
  methods/quasi_newton/ring_triangle.cpp
  vectors/algebra.cpp
  vectors/per_fit.cpp
  vectors/rows.cpp
)

cacute_add_objects(cacute_kernels
  losses/poisson_loss.cpp
  passes/fused.cpp
  passes/table_rows.cpp
)
if(CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  # So that sqrt and choices vectorise, and every processor and thread count gives the same bits.
  target_compile_options(cacute_kernels PRIVATE -fno-math-errno -fno-trapping-math -ffp-contract=off)
endif()
# These loops say themselves that they vectorise. -O3 would add copies of each for its special cases.
cacute_optimize(cacute_kernels -O2)

# The library carries the kernels' source, which NVRTC compiles at run time.
foreach(file edits.h formulas.h grid.cuh launch.h numbers.h operations.h walks.h)
  file(READ kernels/${file} text)
  string(APPEND kernel_files "\"kernels/${file}\", ")
  string(APPEND kernel_texts "R\"source(${text})source\", ")
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS kernels/${file})
endforeach()
configure_file(launchers/kernel_sources.h.in generated/kernel_sources.h @ONLY)
target_include_directories(cacute PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/generated)

if(NOT CACUTE_BUILD_PROGRAM)
  return()
endif()

find_package(BZip2 REQUIRED)
find_package(CLI11 REQUIRED)
find_package(LibLZMA REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(ZLIB REQUIRED)
# Not every distribution ships its CMake package.
find_path(CACUTE_FAST_FLOAT_INCLUDE fast_float/fast_float.h REQUIRED)

add_library(cacute_problems STATIC
  data/byte_source.cpp
  data/decoders.cpp
  data/idx.cpp
  data/libsvm.cpp
  data/line_reader.cpp
  data/numbers.cpp
  data/sparse_rows.cpp
  problems/autograd_objective.cpp
  problems/closed_form_objective.cpp
  problems/encoding.cpp
  problems/linear_problem.cpp
  problems/links/link.cpp
  problems/links/log_sum_exp_link.cpp
  problems/links/logistic_kernels.cpp
  problems/links/logistic_link.cpp
  problems/links/softmax_link.cpp
  problems/matrices/bag_sums.cpp
  problems/matrices/design.cpp
  problems/matrices/linear_map.cpp
  problems/matrices/sparse_kernels.cpp
  problems/matrices/sparse_matrix.cpp
  problems/networks.cpp
  problems/optimality.cpp
)
cacute_configure(cacute_problems)
target_include_directories(cacute_problems SYSTEM PRIVATE ${CACUTE_FAST_FLOAT_INCLUDE})
target_link_libraries(cacute_problems PUBLIC cacute PRIVATE BZip2::BZip2 LibLZMA::LibLZMA ZLIB::ZLIB)
if(OpenMP_CXX_FOUND)
  # at::parallel_for is a template, and runs on one thread without this.
  # Flags, not the imported target: its library path would clash with a LibTorch's own runtime.
  separate_arguments(openmp_flags NATIVE_COMMAND "${OpenMP_CXX_FLAGS}")
  target_compile_options(cacute_problems PRIVATE ${openmp_flags})
  target_link_options(cacute_problems INTERFACE ${openmp_flags})
endif()
# These flags let loops with exp and with conditions vectorise. They change no result.
set_source_files_properties(problems/matrices/sparse_kernels.cpp problems/links/logistic_kernels.cpp PROPERTIES
  SKIP_UNITY_BUILD_INCLUSION ON
  COMPILE_OPTIONS "-fno-math-errno;-fno-trapping-math")

add_library(cacute_commands STATIC
  program/commands/predict.cpp
  program/commands/progress_bar.cpp
  program/commands/summary.cpp
  program/commands/train.cpp
  program/experiments/experiments.cpp
  program/experiments/paper_experiment.cpp
  program/experiments/step_cost.cpp
  program/files/bundle.cpp
  program/files/model_file.cpp
  program/files/output_file.cpp
  program/meters/device_meter.cpp
  program/meters/host_memory.cpp
  program/settings/class_weights.cpp
  program/settings/hardware.cpp
  program/training/batch_order.cpp
  program/training/checkpoint.cpp
  program/training/driver.cpp
  program/training/linear_task.cpp
  program/training/network_task.cpp
  program/training/run.cpp
  program/training/torch_driver.cpp
  program/training/trace.cpp
)
cacute_configure(cacute_commands)
target_link_libraries(cacute_commands PUBLIC cacute_problems nlohmann_json::nlohmann_json)
# Little time is spent in this code, and much in optimising it.
cacute_optimize(cacute_commands -O1)
if(TARGET torch_cuda)
  find_package(CUDAToolkit REQUIRED)
  target_sources(cacute_commands PRIVATE program/meters/cuda_meter.cpp)
  target_compile_definitions(cacute_commands PRIVATE CACUTE_WITH_CUDA)
  target_link_libraries(cacute_commands PRIVATE CUDA::cudart c10_cuda ${CMAKE_DL_LIBS})
endif()

add_executable(cacute_program program/commands/main.cpp)
cacute_configure(cacute_program)
target_compile_definitions(cacute_program PRIVATE CACUTE_VERSION="${PROJECT_VERSION}")
target_link_libraries(cacute_program PRIVATE cacute_commands CLI11::CLI11)
target_compile_options(cacute_program PRIVATE -O0)
set_target_properties(cacute_program PROPERTIES
  OUTPUT_NAME cacute
  RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
