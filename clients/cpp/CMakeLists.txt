cmake_minimum_required(VERSION 3.21)
project(entitled VERSION 0.1.0 LANGUAGES CXX)

option(ENTITLED_CURL "Build the transport for libcurl" ON)

if(NOT TARGET nlohmann_json::nlohmann_json)
  find_package(nlohmann_json 3.9 REQUIRED)
endif()
find_package(Threads REQUIRED)

add_library(entitled STATIC src/client.cpp src/file_state_store.cpp src/simulator_key_source.cpp)
add_library(entitled::entitled ALIAS entitled)
target_compile_features(entitled PUBLIC cxx_std_17)
target_include_directories(entitled PUBLIC include)
target_link_libraries(entitled PRIVATE nlohmann_json::nlohmann_json PUBLIC Threads::Threads)

if(ENTITLED_CURL)
  find_package(CURL 7.84 REQUIRED)
  target_sources(entitled PRIVATE src/curl_transport.cpp)
  target_link_libraries(entitled PRIVATE CURL::libcurl)

  add_executable(entitled-example example.cpp)
  target_link_libraries(entitled-example PRIVATE entitled)
  if(NOT PROJECT_IS_TOP_LEVEL)
    set_target_properties(entitled-example PROPERTIES EXCLUDE_FROM_ALL ON)
  endif()
endif()
