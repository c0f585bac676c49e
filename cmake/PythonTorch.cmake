# Defines `torch` from the Python package. Its own TorchConfig.cmake would demand the CUDA Toolkit
# for a CUDA wheel, though the extension has no CUDA code.

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(COMMAND ${Python_EXECUTABLE} ${PROJECT_SOURCE_DIR}/python/backend/locate_torch.py
  OUTPUT_VARIABLE description OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
list(POP_FRONT description torch_folder CACUTE_PYTHON_TORCH_VERSION torch_abi)

add_library(torch INTERFACE IMPORTED)
target_include_directories(torch INTERFACE
  ${torch_folder}/include ${torch_folder}/include/torch/csrc/api/include)
target_compile_definitions(torch INTERFACE _GLIBCXX_USE_CXX11_ABI=${torch_abi})
foreach(name c10 torch_cpu torch_python)
  find_library(cacute_${name}_library ${name} PATHS ${torch_folder}/lib NO_DEFAULT_PATH NO_CACHE REQUIRED)
  target_link_libraries(torch INTERFACE ${cacute_${name}_library})
endforeach()
