# Gives a target of ours the project's warnings and build settings. None of them reaches users.
function(cacute_configure target)
  target_compile_features(${target} PUBLIC ${cacute_standard})
  target_include_directories(${target} PRIVATE ${PROJECT_SOURCE_DIR}/csrc)
  target_include_directories(${target} SYSTEM PRIVATE ${cacute_fmt_include})
  target_compile_definitions(${target} PRIVATE FMT_HEADER_ONLY=1)
  set_target_properties(${target} PROPERTIES
    POSITION_INDEPENDENT_CODE ON
    UNITY_BUILD ${CACUTE_UNITY_BUILD}
    UNITY_BUILD_BATCH_SIZE 16)
  if(CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
    target_compile_options(${target} PRIVATE -Wall -Wextra -Wshadow -fopenmp-simd
      # The checkout's path stays out of the objects, which ccache can then share.
      -fmacro-prefix-map=${PROJECT_SOURCE_DIR}/=
      $<$<BOOL:${CACUTE_WARNINGS_AS_ERRORS}>:-Werror>)
  endif()
  if(TARGET torch_cuda AND CMAKE_SYSTEM_NAME STREQUAL "Linux")
    # The linker may check a wheel's libraries against the system's older NCCL. The loader finds
    # the wheel's own.
    target_link_options(${target} PRIVATE LINKER:--allow-shlib-undefined)
  endif()
  if(CACUTE_SANITIZE)
    target_compile_definitions(${target} PRIVATE CACUTE_SANITIZE)
    target_compile_options(${target} PRIVATE -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_link_options(${target} PUBLIC -fsanitize=address,undefined)
  endif()
endfunction()

# Lowers a Release build's level of optimisation.
function(cacute_optimize target level)
  if(CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
    target_compile_options(${target} PRIVATE $<$<CONFIG:Release>:${level}>)
  endif()
endfunction()

# For the library and its parts, whose sources are compiled in the units of cacute_add_unit.
function(cacute_configure_library target)
  cacute_configure(${target})
  # LibTorch's own headers then declare only the operators that they use.
  target_compile_definitions(${target} PRIVATE AT_PER_OPERATOR_HEADERS)
  set_target_properties(${target} PROPERTIES UNITY_BUILD_MODE GROUP)
endfunction()

function(cacute_add_unit target unit)
  target_sources(${target} PRIVATE ${ARGN})
  set_source_files_properties(${ARGN} PROPERTIES UNITY_GROUP ${unit})
endfunction()

# A unit of the library as a target of its own, so that it can have other flags.
function(cacute_add_objects target)
  add_library(${target} OBJECT)
  cacute_configure_library(${target})
  cacute_add_unit(${target} ${target} ${ARGN})
  target_include_directories(${target} PRIVATE ${PROJECT_SOURCE_DIR}/include)
  target_link_libraries(${target} PRIVATE torch)
  target_sources(cacute PRIVATE $<TARGET_OBJECTS:${target}>)
endfunction()
