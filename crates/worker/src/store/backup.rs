//! Copies of a worker's folder.

use super::files::{lock, private_dir, private_file, write_whole};
use super::{DATABASE, KEY, connect, connect_checked, set_meta};
use crate::Error;
use std::{fs, path::Path};
use zeroize::Zeroizing;

fn copy(from: &Path, to: &Path) -> Result<(), Error> {
    let (source, target) = (from.join(DATABASE), to.join(DATABASE));
    let key = Zeroizing::new(
        fs::read(from.join(KEY)).map_err(|error| Error::file(from.join(KEY), error))?,
    );
    let (db, _) = connect_checked(&source)?;
    private_dir(to)?;
    let _lock = lock(to)?;
    if target.exists() || to.join(KEY).exists() {
        return Err(Error::file(to, "it holds a worker's data already; move that away first"));
    }
    let draft = target.with_extension("partial");
    private_file(&draft)
        .and_then(|file| file.set_len(0))
        .map_err(|error| Error::file(&draft, error))?;
    // One statement, so one snapshot, however busy the worker is.
    db.execute("VACUUM INTO ?", [draft.to_string_lossy()])?;
    // The original may go on to use numbers that this copy has never heard of.
    set_meta(&connect(&draft)?, "restored", &true)?;
    write_whole(&to.join(KEY), &key)?;
    fs::rename(&draft, &target).map_err(|error| Error::file(&target, error))
}

/// Copies a worker's folder, running or not, into the new folder `to`. The copy holds the vault's
/// key, so guard it like the secrets themselves.
pub fn backup(data_dir: &Path, to: &Path) -> Result<(), Error> {
    copy(data_dir, to)
}

/// Fills an empty `data_dir` from a backup. The worker opens a new epoch when it next starts.
pub fn restore(from: &Path, data_dir: &Path) -> Result<(), Error> {
    copy(from, data_dir)
}
