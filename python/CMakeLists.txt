# pybind11 is the copy in torch's include folder: tensors convert only between equal versions.
Python_add_library(_core MODULE WITH_SOABI csrc/conversions.cpp csrc/module.cpp)
cacute_configure(_core)
target_link_libraries(_core PRIVATE cacute)
set_target_properties(_core PROPERTIES CXX_VISIBILITY_PRESET hidden)

file(WRITE ${CMAKE_CURRENT_BINARY_DIR}/built_for_torch.txt "${CACUTE_PYTHON_TORCH_VERSION}\n")
install(TARGETS _core DESTINATION cacute)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/built_for_torch.txt DESTINATION cacute)
