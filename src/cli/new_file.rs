//! Files that appear whole or not at all, and never replace another.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use tempfile::{Builder, TempPath};

/// A file being written under a temporary name. [`keep_all`] gives it its real name; dropping it removes it.
pub struct NewFile {
    draft: TempPath,
    path: PathBuf,
}

impl NewFile {
    /// A file that only its owner can read. On Windows it has the permissions of its folder.
    pub fn private(path: impl AsRef<Path>, content: &str) -> anyhow::Result<Self> {
        Self::new(path.as_ref(), content, &mut Builder::new())
    }

    pub fn public(path: impl AsRef<Path>, content: &str) -> anyhow::Result<Self> {
        let mut builder = Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        Self::new(path.as_ref(), content, &mut builder)
    }

    fn new(path: &Path, content: &str, builder: &mut Builder) -> anyhow::Result<Self> {
        require_absent(path)?;
        let mut write = || {
            let path = std::path::absolute(path)?;
            let folder = path.parent().unwrap_or(&path);
            // The error from `tempfile` would name the temporary file, which means nothing to the user.
            let draft = builder.prefix(".entitled-").tempfile_in(folder);
            let mut draft = draft.map_err(|error| match error.kind() {
                ErrorKind::NotFound => std::io::Error::other("its folder does not exist"),
                kind => kind.into(),
            })?;
            draft.as_file_mut().write_all(content.as_bytes())?;
            std::io::Result::Ok(draft.into_temp_path())
        };
        Ok(Self {
            draft: write().with_context(|| format!("cannot write {}", path.display()))?,
            path: path.to_owned(),
        })
    }

    /// The file's temporary path, for writing more to it before it is kept.
    pub fn draft(&self) -> &Path {
        &self.draft
    }

    fn keep(self) -> anyhow::Result<PathBuf> {
        let Self { draft, path } = self;
        let keep = || {
            std::fs::File::options()
                .write(true)
                .open(&draft)?
                .sync_all()?;
            draft.persist_noclobber(&path).map_err(|it| it.error)
        };
        keep().with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }
}

pub fn require_absent(path: &Path) -> anyhow::Result<()> {
    ensure!(
        path.symlink_metadata().is_err(),
        "{} exists, and is never overwritten. Move it away first",
        path.display()
    );
    Ok(())
}

/// Gives every file its real name. If that fails for one, all of them are removed.
pub fn keep_all(files: impl IntoIterator<Item = NewFile>) -> anyhow::Result<()> {
    let mut kept = Vec::new();
    for file in files {
        match file.keep() {
            Ok(path) => kept.push(path),
            Err(error) => {
                kept.iter()
                    .for_each(|path| drop(std::fs::remove_file(path)));
                return Err(error);
            }
        }
    }
    Ok(())
}
