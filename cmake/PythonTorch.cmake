# Defines `torch` from the Python package. Its own TorchConfig.cmake would demand the CUDA Toolkit
# for a CUDA wheel, though the extension has no CUDA code.

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
set(torch_folder "$ENV{CACUTE_TORCH_DIR}")
if(NOT torch_folder)
  execute_process(COMMAND ${Python_EXECUTABLE} -c "import torch; print(torch.__path__[0])"
    OUTPUT_VARIABLE torch_folder OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
endif()
if(NOT EXISTS ${torch_folder}/version.py)
  message(FATAL_ERROR "CACUTE_TORCH_DIR must name the folder of the torch package, got ${torch_folder}")
endif()

# Its files are read, since the build's interpreter may lack what importing it needs.
file(STRINGS ${torch_folder}/version.py assignment REGEX "^__version__")
string(REGEX MATCH "[0-9][^'\"]*" CACUTE_PYTHON_TORCH_VERSION "${assignment}")
if(CACUTE_PYTHON_TORCH_VERSION VERSION_LESS 2.6)
  message(FATAL_ERROR
    "cacute needs torch 2.6 or later, and found ${CACUTE_PYTHON_TORCH_VERSION} in ${torch_folder}")
endif()
file(STRINGS ${torch_folder}/share/cmake/Torch/TorchConfig.cmake old_abi REGEX "USE_CXX11_ABI=0")
string(COMPARE EQUAL "${old_abi}" "" torch_abi)

add_library(torch INTERFACE IMPORTED)
target_include_directories(torch INTERFACE
  ${torch_folder}/include ${torch_folder}/include/torch/csrc/api/include)
target_compile_definitions(torch INTERFACE _GLIBCXX_USE_CXX11_ABI=${torch_abi}
  # Another torch in the same folder then rebuilds everything, whatever its files' times.
  CACUTE_FOR_TORCH=${CACUTE_PYTHON_TORCH_VERSION})
foreach(name c10 torch_cpu torch_python)
  find_library(cacute_${name}_library ${name} PATHS ${torch_folder}/lib NO_DEFAULT_PATH NO_CACHE REQUIRED)
  target_link_libraries(torch INTERFACE ${cacute_${name}_library})
endforeach()
