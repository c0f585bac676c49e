include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

set(cacute_package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/cacute)

install(TARGETS cacute EXPORT cacuteTargets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/cacute TYPE INCLUDE)
install(EXPORT cacuteTargets NAMESPACE cacute:: DESTINATION ${cacute_package_dir})

configure_package_config_file(${CMAKE_CURRENT_LIST_DIR}/cacuteConfig.cmake.in
  ${PROJECT_BINARY_DIR}/cacuteConfig.cmake INSTALL_DESTINATION ${cacute_package_dir})
write_basic_package_version_file(${PROJECT_BINARY_DIR}/cacuteConfigVersion.cmake
  COMPATIBILITY AnyNewerVersion)
install(FILES ${PROJECT_BINARY_DIR}/cacuteConfig.cmake ${PROJECT_BINARY_DIR}/cacuteConfigVersion.cmake
  DESTINATION ${cacute_package_dir})

if(TARGET cacute_program)
  set_target_properties(cacute_program PROPERTIES INSTALL_RPATH_USE_LINK_PATH ON)
  install(TARGETS cacute_program)
endif()
