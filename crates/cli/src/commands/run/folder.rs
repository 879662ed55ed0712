//! The private folder in which a command finds secrets as files.

use agentkeys_client::api::is_variable;
use anyhow::{Context as _, Result};
use std::fs::{File, Permissions};
use std::io::Write;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use tempfile::TempDir;

/// It waits for the end of its input, which comes however this process ends.
const JANITOR: &str = r#"trap '' HUP INT QUIT TERM; read -r _; command -p rm -rf -- "$0""#;
/// File systems allow no longer name.
const MAX_NAME_BYTES: usize = 255;

/// It is removed when it is dropped, and by a shell if this process is killed.
pub struct Folder {
    dir: TempDir,
    /// Nothing on a system without `/bin/sh`.
    janitor: Option<Child>,
    files: usize,
}

fn janitor(dir: &Path) -> Option<Child> {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", JANITOR]).arg(dir).env_clear().current_dir("/");
    // In a group of its own, a signal to the whole job passes it by.
    shell.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    shell.spawn().ok()
}

impl Folder {
    /// The first two places are in memory.
    pub fn new() -> Result<Self> {
        let runtime = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
        let places = runtime.into_iter().chain(["/dev/shm".into(), std::env::temp_dir()]);
        let mut builder = tempfile::Builder::new();
        builder.prefix("agentkeys-").permissions(Permissions::from_mode(0o700));
        let dir = places
            .filter(|place| place.is_absolute())
            .find_map(|place| builder.tempdir_in(place).ok());
        let dir =
            dir.context("cannot make a folder for the secrets' files; set XDG_RUNTIME_DIR")?;
        Ok(Self { janitor: janitor(dir.path()), dir, files: 0 })
    }

    /// A place in it that no secret's file has.
    pub fn home(&self) -> PathBuf {
        self.dir.path().join("+home")
    }

    /// Writes a secret to a file that is named after its variable, if a file can be.
    pub fn add(&mut self, variable: &str, secret: &[u8]) -> Result<PathBuf> {
        self.files += 1;
        let fits = is_variable(variable) && variable.len() <= MAX_NAME_BYTES;
        let name = if fits { variable.into() } else { format!("+{}", self.files) };
        let path = self.dir.path().join(name);
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path);
        file.and_then(|mut file| file.write_all(secret))
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.janitor.as_mut().map(Child::wait);
    }
}
