# pybind11 is the copy in torch's include folder: tensors convert only between equal versions.
Python_add_library(_core MODULE WITH_SOABI
  csrc/conversions.cpp csrc/fitting.cpp csrc/group_options.cpp csrc/handover.cpp
  csrc/lent_states.cpp csrc/module.cpp)
cacute_configure(_core)
target_link_libraries(_core PRIVATE cacute)
set_target_properties(_core PROPERTIES CXX_VISIBILITY_PRESET hidden)

# A module, which an editable install finds as it does the extension.
file(WRITE ${CMAKE_CURRENT_BINARY_DIR}/_built_for.py "TORCH = \"${CACUTE_PYTHON_TORCH_VERSION}\"\n")
install(TARGETS _core DESTINATION cacute)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/_built_for.py DESTINATION cacute)
