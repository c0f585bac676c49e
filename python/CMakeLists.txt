# The extension is named for its torch, so that one wheel can hold several. cacute/_core.py picks one.
# After the "+" comes the accelerator, which the extension does not depend on.
string(REGEX REPLACE "[+].*" "" release ${CACUTE_PYTHON_TORCH_VERSION})
string(MAKE_C_IDENTIFIER "_core_${release}" module)

# pybind11 is the copy in torch's include folder: tensors convert only between equal versions.
target_sources(cacute PRIVATE
  csrc/closures.cpp csrc/conversions.cpp csrc/fit_results.cpp csrc/fitting.cpp
  csrc/group_options.cpp csrc/handover.cpp csrc/lent_states.cpp csrc/module.cpp csrc/saving.cpp)
target_compile_definitions(cacute PRIVATE CACUTE_MODULE=${module} CACUTE_VERSION="${PROJECT_VERSION}")
set_target_properties(cacute PROPERTIES
  OUTPUT_NAME ${module}
  # An install compiles everything once, and one unit does that in the least time.
  UNITY_BUILD_MODE BATCH
  UNITY_BUILD_BATCH_SIZE 0)
install(TARGETS cacute DESTINATION cacute)
