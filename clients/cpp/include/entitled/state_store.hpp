#pragma once

#include <filesystem>
#include <string>

namespace entitled {

/// Keeps one text per player. It holds their keys, so keep it private. To fail, throw a std::exception.
class StateStore {
public:
    virtual ~StateStore() = default;

    /// Empty if there is none.
    virtual std::string load(const std::string& player_id) = 0;
    /// Must leave either the old text or the new one, whenever the game is killed.
    virtual void save(const std::string& player_id, const std::string& text) = 0;
    virtual void remove(const std::string& player_id) = 0;
};

/// One file per player, in a folder.
class FileStateStore final : public StateStore {
public:
    explicit FileStateStore(std::filesystem::path folder);

    std::string load(const std::string& player_id) override;
    void save(const std::string& player_id, const std::string& text) override;
    void remove(const std::string& player_id) override;

private:
    std::filesystem::path path_of(const std::string& player_id, const char* extension) const;

    std::filesystem::path folder_;
};

}  // namespace entitled
