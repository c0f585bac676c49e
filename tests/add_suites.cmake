# Run by CTest, with `executable`, `environment` and `label` set.
execute_process(COMMAND ${executable} --gtest_list_tests OUTPUT_VARIABLE listing RESULT_VARIABLE failed)
if(failed)
  add_test(${label}.not_built ${executable})
  set_tests_properties(${label}.not_built PROPERTIES LABELS ${label})
endif()
string(REGEX MATCHALL "\n[A-Za-z0-9_/]+\\." suites "\n${listing}")
foreach(suite IN LISTS suites)
  string(REGEX REPLACE "[\n.]" "" suite "${suite}")
  add_test(${suite} ${executable} "--gtest_filter=${suite}.*" --gtest_brief=1)
  # A suite counts as skipped only if none of it ran, so that a skip cannot hide a failure.
  set_tests_properties(${suite} PROPERTIES
    ENVIRONMENT "${environment}"
    LABELS ${label}
    TIMEOUT 1500
    SKIP_RETURN_CODE 77)
endforeach()
