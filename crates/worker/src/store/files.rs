//! Files that only their owner can read.

use crate::Error;
use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::{io::Write, path::Path};

pub fn private_dir(dir: &Path) -> Result<(), Error> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(|e| Error::file(dir, e))
}

pub fn private_file(path: &Path) -> std::io::Result<File> {
    File::options().create(true).append(true).mode(0o600).open(path)
}

/// Renames a file, for good even after a power cut.
pub fn rename(from: &Path, to: &Path) -> std::io::Result<()> {
    fs::rename(from, to)?;
    to.parent().map_or(Ok(()), |dir| File::open(dir.join("."))?.sync_all())
}

/// Writes a file that is either whole or absent, even after a power cut.
pub fn write_whole(path: &Path, bytes: &[u8]) -> Result<(), Error> {
    let draft = path.with_added_extension("draft");
    let write = || {
        let mut file = private_file(&draft)?;
        file.set_len(0)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        rename(&draft, path)
    };
    write().map_err(|error| Error::file(path, error))
}

/// A locked file. Closing it would not do: a child that is being started shares it for a moment.
pub struct Locked(pub File);

impl Drop for Locked {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

pub fn lock(dir: &Path) -> Result<Locked, Error> {
    let path = dir.join("lock");
    let file = private_file(&path).map_err(|error| Error::file(&path, error))?;
    file.try_lock().map_err(|_| {
        Error::Duplicate(format!("another worker is using {}; stop it first", dir.display()))
    })?;
    Ok(Locked(file))
}
