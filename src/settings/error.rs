//! Why the settings cannot be used.

use std::path::Path;

#[derive(Debug, thiserror::Error)]
pub enum SettingsError {
    #[error("settings file {path}: {cause}")]
    File { path: String, cause: String },
    #[error("setting {name}: {expected}")]
    Invalid { name: String, expected: String },
}

impl SettingsError {
    pub(super) fn invalid(name: impl Into<String>, expected: impl Into<String>) -> Self {
        Self::Invalid {
            name: name.into(),
            expected: expected.into(),
        }
    }

    pub(super) fn in_file(path: &Path, cause: impl ToString) -> Self {
        Self::File {
            path: path.display().to_string(),
            cause: cause.to_string(),
        }
    }
}
