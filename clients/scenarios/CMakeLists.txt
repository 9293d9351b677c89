cmake_minimum_required(VERSION 3.21)
project(scenarios LANGUAGES CXX)

add_subdirectory(../cpp library)
find_package(nlohmann_json REQUIRED)

add_executable(game game.cpp)
target_link_libraries(game PRIVATE entitled::entitled nlohmann_json::nlohmann_json)
