//! Child processes that end with their test.

use rustix::process::{Pid, Signal, kill_process};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, atomic::AtomicU16, atomic::Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Generous, because it only bounds a failure: nothing that passes waits for it.
const PATIENCE: Duration = Duration::from_secs(150);

/// One of the workspace's binaries. `AGENTKEYS_BIN_DIR` names another folder to look in first.
pub fn binary(name: &str) -> PathBuf {
    let test = std::env::current_exe().expect("the test's path");
    let folders = std::env::var_os("AGENTKEYS_BIN_DIR")
        .map(PathBuf::from)
        .into_iter()
        .chain(test.ancestors().skip(1).take(2).map(Into::into));
    let found = folders.map(|folder| folder.join(name)).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not built; run `make build`"))
}

/// A loopback port that is free now. It is below the range that the system hands out by itself,
/// so that nothing takes it while its process restarts. They are given out in turn, since one that
/// another test has been given looks free until its process has started.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| rand::random::<u16>().into());
    let mut ports = std::iter::repeat_with(|| 12_000 + NEXT.fetch_add(1, Relaxed) % 20_000);
    ports
        .find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .expect("an endless search")
}

/// Polls until `check` gives a value.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = check().await {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

/// A running child. Dropping it kills it, and shows the end of its log if the test failed.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts `command`, adding all of its output to `log`.
    pub fn start(command: &mut Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).expect("a log file");
        let command =
            command.stdin(Stdio::null()).stdout(file.try_clone().expect("a log file")).stderr(file);
        Self { child: command.spawn().expect("the binary starts"), log: log.into() }
    }

    /// Its process id.
    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// Sends it a signal, unless it has ended.
    pub fn signal(&mut self, signal: Signal) {
        if self.status().is_none() {
            kill_process(self.pid(), signal).expect("the child is ours");
        }
    }

    /// How it ended, if it has.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("the child is ours")
    }

    /// Waits for it to end.
    pub async fn ended(&mut self) -> ExitStatus {
        eventually("a process to end", async || self.status()).await
    }

    /// Signals it and waits for it to end.
    pub async fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.ended().await
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- {}\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(15)..].join("\n")
            );
        }
    }
}
