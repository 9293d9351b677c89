#include <array>
#include <cerrno>
#include <cstdint>
#include <cstdio>
#include <thread>

#include "entitled/state_store.hpp"
#include "json.hpp"

#ifdef _WIN32
#include <io.h>
#include <share.h>
#else
#include <sys/file.h>
#include <unistd.h>
#endif

namespace entitled {
namespace {

namespace fs = std::filesystem;
// A stream can neither be flushed to the disk itself, nor say why it failed.
using File = std::unique_ptr<std::FILE, int (*)(std::FILE*)>;

#ifdef _WIN32
File open_file(const fs::path& path, const char* mode, int sharing = _SH_DENYNO) {
    return {_wfsopen(path.c_str(), fs::path(mode).c_str(), sharing), std::fclose};
}

File open_alone(const fs::path& path) {
    // N keeps it from a program that the game starts.
    return open_file(path, "abN", _SH_DENYRW);
}

void flush_to_disk(std::FILE* file) {
    _commit(_fileno(file));
}
#else
File open_file(const fs::path& path, const char* mode) {
    return {std::fopen(path.c_str(), mode), std::fclose};
}

File open_alone(const fs::path& path) {
    // e keeps it from a program that the game starts.
    File file = open_file(path, "abe");
    // Not every file system has locks.
    if (file && flock(fileno(file.get()), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
        file.reset();
        errno = EWOULDBLOCK;
    }
    return file;
}

void flush_to_disk(std::FILE* file) {
    fsync(fileno(file));
}
#endif

std::error_code last_error() {
    return {errno, std::generic_category()};
}

void fail(const char* what, const fs::path& path, std::error_code error) {
#ifdef __cpp_exceptions
    throw fs::filesystem_error(what, path, error);
#else
    const auto name = path.u8string();
    report_failure(what + (" " + std::string(name.begin(), name.end())) + ": " + error.message());
#endif
}

std::error_code write_privately(const fs::path& path, const std::string& text) {
    const File file = open_file(path, "wb");
    if (!file) {
        return last_error();
    }
    // Not every file system has permissions.
    std::error_code ignored;
    fs::permissions(path, fs::perms::owner_read | fs::perms::owner_write, ignored);
    if (std::fwrite(text.data(), 1, text.size(), file.get()) != text.size() || std::fflush(file.get()) != 0) {
        return last_error();
    }
    // Not every file system can do this.
    flush_to_disk(file.get());
    return {};
}

/// A file that is not there reads as empty.
std::error_code read_into(std::string& text, const fs::path& path) {
    const File file = open_file(path, "rb");
    std::array<char, 4096> part{};
    while (const std::size_t size = file ? std::fread(part.data(), 1, part.size(), file.get()) : 0) {
        text.append(part.data(), size);
    }
    const bool is_unreadable = file ? std::ferror(file.get()) != 0 : errno != ENOENT && errno != ENOTDIR;
    return is_unreadable ? last_error() : std::error_code();
}

/// Empty unless it is whole.
std::string whole_text_of(const fs::path& draft) {
    std::string text;
    return read_into(text, draft) || detail::parse(text).empty() ? "" : text;
}

/// On some PCs, every rename in a Store package's folders fails. The draft then stays until it has been copied.
std::error_code put_in_place(const fs::path& draft, const fs::path& path, const std::string& text) {
    std::error_code error;
    fs::rename(draft, path, error);
    if (!error) {
        return error;
    }
    error = write_privately(path, text);
    if (!error) {
        // A draft that stays has the same text as the file.
        std::error_code ignored;
        fs::remove(draft, ignored);
    }
    return error;
}

/// FNV-1a, which unlike std::hash is the same in every build.
std::uint64_t stable_hash(const std::string& text) {
    std::uint64_t hash = 0xcbf29ce484222325;
    for (const char byte : text) {
        hash = (hash ^ static_cast<unsigned char>(byte)) * 0x100000001b3;
    }
    return hash;
}

}  // namespace

FileStateStore::FileStateStore(fs::path folder) : folder_(std::move(folder)) {}

std::string FileStateStore::load(const std::string& player_id) {
    const fs::path path = path_of(player_id, ".json");
    std::string text = whole_text_of(path_of(player_id, ".new"));
    if (!text.empty()) {
        return text;
    }
    if (const std::error_code error = read_into(text, path)) {
        fail("cannot read", path, error);
    }
    return text;
}

void FileStateStore::save(const std::string& player_id, const std::string& text) {
    const fs::path draft = path_of(player_id, ".new");
    const fs::path path = path_of(player_id, ".json");
    const std::string left_over = whole_text_of(draft);
    std::error_code error;
    fs::create_directories(folder_, error);
    if (!error && !left_over.empty()) {
        error = put_in_place(draft, path, left_over);
    }
    if (!error) {
        error = write_privately(draft, text);
    }
    if (!error) {
        error = put_in_place(draft, path, text);
    }
    if (error) {
        fail("cannot write", path, error);
    }
}

void FileStateStore::remove(const std::string& player_id) {
    for (const char* extension : {".new", ".json"}) {
        std::error_code error;
        fs::remove(path_of(player_id, extension), error);
        if (error) {
            fail("cannot remove", path_of(player_id, extension), error);
        }
    }
}

// The system ends this lock if the game is killed.
std::shared_ptr<void> FileStateStore::keep_others_out() {
    std::error_code error;
    fs::create_directories(folder_, error);
    for (int attempt = 0; attempt < 10 && !error; ++attempt) {
        if (attempt > 0) {
            std::this_thread::sleep_for(std::chrono::milliseconds(10));
        }
        if (File file = open_alone(folder_ / "lock")) {
            return file;
        }
    }
    fail("cannot lock", folder_, error ? error : last_error());
    return nullptr;
}

bool FileStateStore::is_shared() const {
    return true;
}

// An id may be any text, so it is never a file's name.
fs::path FileStateStore::path_of(const std::string& player_id, const char* extension) const {
    return folder_ / (std::to_string(stable_hash(player_id)) + extension);
}

}  // namespace entitled
