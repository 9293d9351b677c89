#pragma once

#include <filesystem>
#include <memory>
#include <string>

#include "entitled/report_failure.hpp"

namespace entitled {

/// Keeps one text per player. It holds their keys, so keep it private. To fail, throw a std::exception, or call
/// `report_failure`.
class StateStore {
public:
    virtual ~StateStore() = default;

    /// Empty if there is none. If it cannot be read just now, fail: it is then not overwritten.
    virtual std::string load(const std::string& player_id) = 0;
    /// Must leave either the old text or the new one, whenever the game is killed.
    virtual void save(const std::string& player_id, const std::string& text) = 0;
    virtual void remove(const std::string& player_id) = 0;

    /// Held from a load to the save after it. Only a store that several processes can open needs it.
    virtual std::shared_ptr<void> keep_others_out() {
        return nullptr;
    }

    /// A store that several processes can open is loaded every 2 s, to follow the others.
    [[nodiscard]] virtual bool is_shared() const {
        return false;
    }
};

/// One file per player, in a folder. A text is written to a draft, which then takes the file's place. A whole draft
/// that is still there is newer than the file.
class FileStateStore final : public StateStore {
public:
    explicit FileStateStore(std::filesystem::path folder);

    std::string load(const std::string& player_id) override;
    void save(const std::string& player_id, const std::string& text) override;
    void remove(const std::string& player_id) override;
    std::shared_ptr<void> keep_others_out() override;
    [[nodiscard]] bool is_shared() const override;

private:
    std::filesystem::path path_of(const std::string& player_id, const char* extension) const;

    std::filesystem::path folder_;
};

}  // namespace entitled
