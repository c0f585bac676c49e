# The extension is named for its torch, so that one wheel can hold several. cacute/_core.py picks one.
# After the "+" comes the accelerator, which the extension does not depend on.
string(REGEX REPLACE "[+].*" "" release ${CACUTE_PYTHON_TORCH_VERSION})
string(MAKE_C_IDENTIFIER "_core_${release}" module)

# pybind11 is the copy in torch's include folder: tensors convert only between equal versions.
Python_add_library(extension MODULE WITH_SOABI
  csrc/closures.cpp csrc/conversions.cpp csrc/fit_results.cpp csrc/fitting.cpp
  csrc/group_options.cpp csrc/handover.cpp csrc/lent_states.cpp csrc/module.cpp csrc/saving.cpp)
cacute_configure(extension)
cacute_optimize(extension -O1)
target_compile_definitions(extension PRIVATE CACUTE_MODULE=${module} CACUTE_VERSION="${PROJECT_VERSION}")
target_link_libraries(extension PRIVATE cacute)
set_target_properties(extension PROPERTIES OUTPUT_NAME ${module})
install(TARGETS extension DESTINATION cacute)
