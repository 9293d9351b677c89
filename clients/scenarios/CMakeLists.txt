cmake_minimum_required(VERSION 3.21)
project(scenarios LANGUAGES CXX)

set(ENTITLED_INSTALL ON)
add_subdirectory(../cpp library)
set_target_properties(entitled-example PROPERTIES EXCLUDE_FROM_ALL OFF)
find_package(nlohmann_json REQUIRED)

add_executable(game game.cpp)
target_link_libraries(game PRIVATE entitled::entitled nlohmann_json::nlohmann_json ${CMAKE_DL_LIBS})
