// Reading JSON that may be anything. What is missing or of another type counts as absent.

#pragma once

#include <nlohmann/json.hpp>
#include <string>

namespace entitled::detail {

using Json = nlohmann::json;

/// Holds no members unless the text is an object.
inline Json parse(const std::string& text) {
    // Copying and writing JSON recurse.
    const auto is_shallow = [](int depth, Json::parse_event_t, Json&) { return depth < 32; };
    Json json = Json::parse(text, is_shallow, /*allow_exceptions=*/false);
    return json.is_object() ? json : Json::object();
}

inline std::string write(const Json& json) {
    return json.dump(-1, ' ', /*ensure_ascii=*/false, Json::error_handler_t::replace);
}

inline const Json& member(const Json& json, const std::string& name) {
    static const Json absent;
    const auto found = json.find(name);
    return found == json.end() ? absent : *found;
}

inline const Json::object_t& members(const Json& json, const std::string& name) {
    static const Json::object_t none;
    const Json& found = member(json, name);
    return found.is_object() ? found.get_ref<const Json::object_t&>() : none;
}

inline std::string text(const Json& json, const std::string& name, const std::string& otherwise = "") {
    const Json& found = member(json, name);
    return found.is_string() && found != "" ? found.get<std::string>() : otherwise;
}

inline bool flag(const Json& json, const std::string& name) {
    return member(json, name) == true;
}

inline double number(const Json& json, const std::string& name) {
    const Json& found = member(json, name);
    return found.is_number() ? found.get<double>() : 0;
}

}  // namespace entitled::detail
