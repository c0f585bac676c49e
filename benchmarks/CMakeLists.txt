add_executable(cacute_benchmarks closures.cpp lbfgs.cpp main.cpp step_costs.cpp)
cacute_configure(cacute_benchmarks)
target_link_libraries(cacute_benchmarks PRIVATE cacute_problems)
target_compile_options(cacute_benchmarks PRIVATE -O1)
